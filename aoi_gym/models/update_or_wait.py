"""Sun and others' model: one source makes a packet whenever it likes, and chooses how long to wait."""

import math

import numpy as np

from aoi_gym.engine import Dynamics, inlined
from aoi_gym.engine.channel import free_channel, run_to_completion, send_or_idle
from aoi_gym.engine.clock import shortest_step, within_episode
from aoi_gym.engine.lanes import each_lane, set_if
from aoi_gym.engine.state import DELIVERED, GENERATED, NOW, OWN_LANES, UPCOMING, State
from aoi_gym.scenario import Scenario
from aoi_gym.scenario.model import Model

SENDER = OWN_LANES
"""The one source, or nobody where the episode ends during the wait."""
_SOURCE, _NOBODY = 0, 1


@inlined
def _wait_and_generate(state: State, actions: np.ndarray) -> None:
    settings, lanes, stamps = state.settings[0], state.lanes, state.stamps
    for lane in each_lane(state):
        wait = (min(max(actions[lane], -1.0), 1.0) + 1) / 2 * settings.max_wait
        # A sample is taken a little after the last one, so that it is fresh.
        earliest = stamps[DELIVERED, _SOURCE, lane] + shortest_step(state, lane)
        now = lanes[NOW, lane] = within_episode(state, max(lanes[NOW, lane] + wait, earliest))
        set_if(now < settings.horizon, stamps[GENERATED, _SOURCE], lane, now)
        lanes[SENDER, lane] = _SOURCE if now < settings.horizon else _NOBODY
        lanes[UPCOMING, lane] = np.inf  # no packet will arrive by itself


@inlined
def _decide(state: State, actions: np.ndarray) -> None:
    _wait_and_generate(state, actions)
    free_channel(state)
    send_or_idle(state, state.lanes[SENDER, : actions.size])
    run_to_completion(state)


class UpdateOrWait(Model):
    """The action, from −1 to 1, is a wait from 0 to ``max_wait`` before the next packet is sent."""

    name = "update-or-wait"
    env_id = "AoI/UpdateOrWait-v0"
    preset = "update-or-wait"
    dynamics = Dynamics(_decide)
    source_keys = ("service",)
    most_sources = 1
    at_will = True

    def memory(self, scenario: Scenario) -> tuple[int, int]:
        return 1, 0

    def action_count(self, scenario: Scenario) -> int:
        return 0

    def default_max_wait(self, scenario: Scenario) -> float:
        """Return twice the most that the optimal threshold can be."""
        (source,) = scenario.sources
        free = math.sqrt(source.service_law.second_moment + 2 * source.cost / source.weight)
        return 2 * max(free, float(scenario.least_cycle[0]))

    def bounds(self, scenario: Scenario) -> tuple[str, ...]:
        """Name the bounds. With no generation times to foresee, the best causal policy is the best of all."""
        return "paper", "optimum"

    def delay(self, scenario: Scenario) -> np.ndarray:
        return scenario.mean_service
