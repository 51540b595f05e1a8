"""A model of your own: the radio needs one unit of time to turn from one source to another."""

import numpy as np

import aoi_gym
from aoi_gym.engine import Dynamics, inlined
from aoi_gym.engine.channel import free_channel, run_to_completion, send_or_idle
from aoi_gym.engine.lanes import each_lane
from aoi_gym.engine.observation import OWN_FIELDS, field
from aoi_gym.engine.state import ACTIVITY, OWN_LANES, OWNER, REMAINING, SENDING
from aoi_gym.models import Model
from aoi_gym.scenario import Deterministic

TUNED_TO = OWN_LANES  # a number of our own in each lane: the source that the radio points at


@inlined
def decide(state, actions):
    lanes = state.lanes
    free_channel(state)
    send_or_idle(state, actions)
    for lane in each_lane(state):
        if lanes[ACTIVITY, lane] == SENDING and lanes[OWNER, lane] != lanes[TUNED_TO, lane]:
            lanes[REMAINING, lane] += 1
            lanes[TUNED_TO, lane] = lanes[OWNER, lane]
    run_to_completion(state)


@inlined
def observe(state):
    for lane in each_lane(state):
        state.columns[field(state, OWN_FIELDS, 0), lane] = state.lanes[TUNED_TO, lane]


class SetupTime(Model):
    name = "setup-time"
    env_id = "MyLab/SetupTime-v0"
    dynamics = Dynamics(decide, observe=observe)
    channel_fields = ("tuned_to",)

    def memory(self, scenario):
        return 1, 0


aoi_gym.register_model(SetupTime())

source = aoi_gym.Source(count=2, arrivals=Deterministic(1), service=Deterministic(2))
scenario = aoi_gym.Scenario([source], model="setup-time")


def by_turns(observation):
    return 1 - aoi_gym.features(observation, scenario).tuned_to.astype(np.int64)


if __name__ == "__main__":
    env = aoi_gym.make(scenario)
    observation, _ = env.reset(seed=0)
    for _ in range(3):
        observation, _, _, _, info = env.step(by_turns(observation))
    print(f"a transmission takes {info['duration']:g}")
    print(f"cost {aoi_gym.evaluate(by_turns, scenario).cost:.2f}")
    print("bounds", aoi_gym.oracle.lower_bounds(scenario))
