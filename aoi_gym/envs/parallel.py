"""PettingZoo's view of a system with agents. Importing this needs the ``agents`` extra."""

import copy
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv

from aoi_gym.engine.state import SEED
from aoi_gym.envs.base import METADATA
from aoi_gym.envs.single import AoIEnv
from aoi_gym.envs.wrappers import Centering
from aoi_gym.errors import InputError, unknown
from aoi_gym.scenario import ScenarioLike, load_scenario
from aoi_gym.systems.scenario import SystemScenario


class AoIParallelEnv(ParallelEnv):
    """All agents act at once. They are named ``source_0``, ``source_1``, and so on.

    Each sees the fields that are ``seen="all"``, and its own row of those that are ``seen="own"``.
    Every info has the step's ``duration``, the episode's ``weighted_sum_cost`` so far and, for discrete
    actions, the agent's ``action_mask``.

    SuperSuit fills a vector by pickling one environment many times, and seeds none of the copies. So only the
    first pickle of one moment is exact. Each further one has its own random stream from its next episode on.

    Args:
        reward: "team" gives every agent minus the step's cost, and "own" minus its own.
        centered: centre the rewards, as ``CenteredReward`` does.
        kwargs: ``horizon`` and ``render_mode``, as for ``make``.
    """

    metadata = METADATA | {"name": "aoi_gym_v0", "is_parallelizable": True}
    _pickles = 0  # how many have been made since the last step or reset
    _process = 0  # that of the last step or reset
    _branch: tuple[int, ...] = ()  # what sets a copy's next episode apart

    def __init__(
        self,
        scenario: ScenarioLike = "random-access",
        *,
        reward: str = "team",
        centered: bool = False,
        **kwargs: Any,
    ) -> None:
        scenario = load_scenario(scenario)
        # A test of kind: ``state()`` shows hidden fields, which only a System lays out.
        if not (isinstance(scenario, SystemScenario) and scenario.agents):
            raise InputError(f"scenario {scenario.name!r} has no agents; use aoi_gym.make")
        if reward not in ("team", "own"):
            raise unknown("reward", reward, ("team", "own"))
        self.scenario = scenario
        self.central, self.reward = AoIEnv(scenario, **kwargs), reward
        self.centering = Centering(self.central) if centered else None
        self.render_mode = self.central.render_mode
        self.possible_agents: list[str] = list(scenario.policy_view.agent_names)
        self.agents: list[str] = []
        seen, actions = scenario.policy_view.spaces()
        self.observation_spaces = dict.fromkeys(self.possible_agents, seen)
        # Each has a space of its own to sample from, or seeding one would seed them all.
        self.action_spaces = {name: copy.deepcopy(actions) for name in self.possible_agents}
        self.state_space = scenario.whole_layout.space(scenario.columns)

    def __getstate__(self) -> dict[str, Any]:
        fork = os.getpid() if self._process not in (0, os.getpid()) else 0
        branch = (*self._branch, self._pickles, fork) if self._pickles or fork else self._branch
        self._pickles += 1
        return vars(self) | {"_pickles": 0, "_process": 0, "_branch": branch}

    def __deepcopy__(self, memo: dict) -> "AoIParallelEnv":
        """Return an exact copy, which keeps the random stream, unlike a repeated pickle."""
        twin: Any = object.__new__(type(self))
        memo[id(self)] = twin
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    @property
    def np_random(self) -> np.random.Generator:
        """Assign a generator to draw the whole future from it, even in mid-episode."""
        return self.central.np_random

    @np_random.setter
    def np_random(self, rng: np.random.Generator) -> None:
        self.central.np_random, self._branch = rng, ()

    def observation_space(self, agent: str) -> spaces.Space:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space:
        return self.action_spaces[agent]

    def _by_agent(self, observation: np.ndarray, info: dict[str, Any]) -> tuple[dict, dict]:
        names, seen = self.possible_agents, observation[self.scenario.policy_view.entries]
        self._pickles, self._process = 0, os.getpid()
        info = {"duration": 0.0, "weighted_sum_cost": self.central.costs_so_far().item()} | info
        infos = {name: dict(info) for name in names}
        if isinstance(self.action_spaces[names[0]], spaces.Discrete):
            masks = self.scenario.policy_view.masks_in(seen).astype(np.int8)
            for name, mask in zip(names, masks, strict=True):
                infos[name]["action_mask"] = mask
        return dict(zip(names, seen, strict=True)), infos

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[dict, dict]:
        """Start an episode. Of the ``options``, only ``horizon`` is used, and any other is ignored."""
        known = {key: value for key, value in (options or {}).items() if key == "horizon"}
        self.agents = list(self.possible_agents)
        if seed is None and self._branch and self.central.simulator.seeded:
            stream = int(self.central.simulator.counter(SEED).view(np.uint64)[0])
            seed = int(np.random.SeedSequence([stream, *self._branch]).generate_state(1, "u8")[0])
        self._branch = ()
        return self._by_agent(*self.central.reset(seed=seed, options=known))

    def step(self, actions: Mapping[str, Any]) -> tuple[dict, dict, dict, dict, dict]:
        names = self.possible_agents
        if self.agents and (missing := [name for name in names if name not in actions]):
            raise InputError(f"every agent must act, and there is no action for {missing[0]}")
        joint = [actions[name] for name in self.agents]
        observation, team_reward, terminated, truncated, info = self.central.step(np.array(joint))
        rewards = np.full(len(names), team_reward)
        if self.reward == "own":
            outcome = self.central.simulator.stepper.args.outcome  # type: ignore[attr-defined]
            rewards = -outcome[2 : 2 + len(names)]
            if np.isnan(rewards).any():
                raise InputError('reward="own" needs a step that returns a cost for each agent')
        if self.centering:
            centred = self.centering(team_reward, info["duration"])
            shift = centred - team_reward / self.centering.unit
            rewards = rewards / self.centering.unit + shift
        if terminated or truncated:
            self.agents = []
        observations, infos = self._by_agent(observation, info)
        ends = dict.fromkeys(names, terminated), dict.fromkeys(names, truncated)
        return observations, dict(zip(names, rewards.tolist(), strict=True)), *ends, infos

    def state(self) -> np.ndarray:
        """Return all fields, the hidden ones too, for a centralised critic."""
        rows = self.central.simulator.state.rows
        return self.scenario.whole_layout.observe(self.scenario.values(rows))[0]

    def render(self) -> Any:
        return self.central.render()

    def close(self) -> None:
        self.central.close()
