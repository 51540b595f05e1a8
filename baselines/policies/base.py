"""What every baseline shares: Stable-Baselines3's ``predict``, and the environment it needs."""

import math
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np

import aoi_gym
from aoi_gym import InputError, Marking, Scenario
from aoi_gym.observations import Features
from aoi_gym.scenario.marking import resolve_marking

CONTINUOUS = ("nonpreemptive", "preemptive")
SCHEDULED = (*CONTINUOUS, "slotted")


class Policy:
    """A rule that sees only observations and the scenario's parameters. Subclasses write ``act``."""

    models: ClassVar[tuple[str, ...]] = SCHEDULED
    usual_sources: ClassVar[float] = math.inf
    """On more sources than this the policy runs only when asked for by name."""
    preempts: ClassVar[bool] = False
    """Whether ``act`` also decides while the channel is busy. If not, the policy carries on."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.wait = len(scenario)
        self.marking = Marking()
        self.reseed(0)

    @classmethod
    def suits(cls, scenario: Scenario) -> bool:
        return not cls.why_not(scenario)

    @classmethod
    def why_not(cls, scenario: Scenario) -> str:
        """What the scenario is, that this policy does not suit; or nothing."""
        return cls.obstacle(scenario) if scenario.model in cls.models else scenario.model

    @classmethod
    def obstacle(cls, scenario: Scenario) -> str:
        """The same, for a scenario of one of the policy's ``models``."""
        return ""

    def reseed(self, seed: int) -> None:
        """Restart the policy's own randomness. ``evaluate`` calls this with its seed."""
        self.rng = np.random.default_rng([seed, 2])

    def act(self, seen: Features) -> np.ndarray:
        """The (L,) actions for a batch of observations, whose per-source views are (L, N)."""
        raise NotImplementedError

    def thin_dense_sources(self) -> None:
        """Keep 200 packets a cycle of a source that has over 1,000, so that waits take few steps."""
        cycle = self.scenario.cycle
        self.marking = Marking(least_gap=cycle / 200 * (self.scenario.mean_gap < cycle / 1000))

    def best(self, priority: np.ndarray, eligible: np.ndarray) -> np.ndarray:
        """The eligible source of the highest priority (the first, of equals), or else wait.

        With several channels it is (L, C): the next best go on the other channels.
        """
        if self.scenario.channels == 1:
            return self._best_one(priority, eligible)
        chosen, sources = [], np.arange(self.wait)[:, None]
        for _ in range(self.scenario.channels):
            chosen.append(self._best_one(priority, eligible))
            eligible = eligible & (sources != chosen[-1]).T
        return np.column_stack(chosen)

    def ready(self, seen: Features) -> np.ndarray:
        """Which sources have a packet to send, as far as can be seen, and the energy for it."""
        return seen.gain > 0 if seen.battery is None else (seen.gain > 0) & (seen.battery > 0)

    def _best_one(self, priority: np.ndarray, eligible: np.ndarray) -> np.ndarray:
        # A masked argmax, as arithmetic: over few sources NumPy's own is slower.
        priority = np.minimum(priority, (eligible - np.float32(0.5)) * np.inf)
        winners = eligible & (priority == priority.max(axis=1, keepdims=True))
        countdown = np.arange(self.wait, 0, -1, dtype=np.int16)
        return self.wait - (winners * countdown).max(axis=1).astype(int)

    def draw(self, odds: np.ndarray) -> np.ndarray:
        """A source in proportion to each row of ``odds``, or wait where a row is all 0."""
        totals = odds.cumsum(axis=1)
        return (totals <= self.rng.random((len(odds), 1)) * totals[:, -1:]).sum(axis=1)

    def predict(
        self,
        observation: np.ndarray,
        state: Any = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, None]:
        """The action for one observation or a batch. A randomised policy stays randomised."""
        # Column-major order lets NumPy work along the long axis of lanes.
        batch, layout = np.asfortranarray(np.atleast_2d(observation)), self.scenario.layout
        # A policy for one of the plain models may also serve another.
        seen = layout.read(batch) if batch.shape[1] == layout.size else aoi_gym.features(batch)
        if seen.age.shape[1:] != (self.wait,):
            raise InputError(f"this policy is for {self.wait} sources; make one for this scenario")
        actions = self.act(seen)
        if seen.busy is not None and not self.preempts:
            actions = np.where(seen.busy, self.wait, actions)
        return actions if np.ndim(observation) > 1 else actions[0, ...], None

    def make_env(
        self, num_envs: int | None = None, **kwargs: Any
    ) -> gym.Env | gym.vector.VectorEnv:
        """The policy's environment, with its marking rule: a vector one if ``num_envs`` is given."""
        kwargs = {"marking": self.marking, "max_wait": getattr(self, "max_wait", None)} | kwargs
        if num_envs is None:
            env: Any = aoi_gym.make(self.scenario, **kwargs)
        else:
            env = aoi_gym.make_vec(self.scenario, num_envs, **kwargs)
        self.check_fit(env.unwrapped)
        return env

    def check_fit(self, env: Any) -> None:
        """Refuse an environment in which this would silently be another policy."""
        differs = any(
            getattr(env.scenario, key) != getattr(self.scenario, key)
            for key in ("sources", "channels", "polled")
        )
        if differs or env.scenario.model not in self.models:
            raise InputError(
                f"this policy was made for scenario {self.scenario.name!r}, which differs from "
                f"{env.scenario.name!r}; make it again for the scenario that it is to run on"
            )
        if env.marking != resolve_marking(self.marking, self.scenario):
            raise InputError(
                "the environment's marking rule is not this policy's; build the policy from the "
                "scenario and use policy.make_env(), or pass marking=policy.marking to make()"
            )


class PlainPolicy(Policy):
    """A policy whose rule knows nothing of the features of networks."""

    @classmethod
    def obstacle(cls, scenario: Scenario) -> str:
        return "a network" * scenario.is_network
