"""Which simulator runs a problem, and which recorder remembers its steps."""

from typing import Any

from aoi_gym.engine.batch import Batch
from aoi_gym.engine.simulator import Simulator
from aoi_gym.envs.recording import Memory, Recorder
from aoi_gym.envs.system_recording import SystemRecorder
from aoi_gym.scenario.problem import Problem
from aoi_gym.systems.scenario import SystemScenario
from aoi_gym.systems.simulator import SystemSimulator


def simulator_for(scenario: Problem, lanes: int, **options: Any) -> Batch:
    if isinstance(scenario, SystemScenario):
        return SystemSimulator(scenario, lanes, **options)
    return Simulator(scenario, lanes, **options)


def recorder_for(simulator: Batch, **options: Any) -> Memory:
    if isinstance(simulator, Simulator):
        return Recorder(simulator, **options)
    return SystemRecorder(simulator, **options)
