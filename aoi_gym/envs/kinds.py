"""Choose the simulator that runs a problem, and the recorder that remembers its steps."""

from typing import Any

from aoi_gym.engine.batch import Batch
from aoi_gym.engine.simulator import Simulator
from aoi_gym.envs.recording import Memory, Recorder
from aoi_gym.envs.system_recording import SystemRecorder
from aoi_gym.scenario.problem import Problem
from aoi_gym.systems.scenario import SystemScenario
from aoi_gym.systems.simulator import SystemSimulator


def simulator_for(scenario: Problem, lanes: int, **options: Any) -> Batch:
    """Return a new simulator of the kind that the problem needs."""
    if isinstance(scenario, SystemScenario):
        return SystemSimulator(scenario, lanes, **options)
    return Simulator(scenario, lanes, **options)


def recorder_for(simulator: Batch, **options: Any) -> Memory:
    """Return a new recorder of the kind that the simulator needs."""
    if isinstance(simulator, Simulator):
        return Recorder(simulator, **options)
    return SystemRecorder(simulator, **options)
