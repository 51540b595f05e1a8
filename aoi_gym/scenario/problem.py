"""The seam between the two kinds of system: the built-in models, and those written in Python.

Environments, the scorer, the solvers and the commands are given a ``Problem``. What only some
problems can do is a *capability*, which is None for the others: ``Problem.stepping``, and the
oracle's ``exact`` and ``sources``.
"""

from enum import StrEnum
from functools import singledispatch
from typing import Any, NamedTuple, Protocol

import numpy as np

from aoi_gym.actions import Actions
from aoi_gym.errors import InputError
from aoi_gym.tallies import NO_TALLIES, Tallies


class Trait(StrEnum):
    """What a problem ``offers``, and a policy ``needs``. Each is equal to its words."""

    PACKETS = "packets to send"
    SOURCE_ACTIONS = "an action for each source"
    CONTINUOUS_TIME = "continuous time"
    SLOTS = "slots"
    PREEMPTION = "preemption"
    WAIT = "a wait to choose"


class ObservationLayout(Protocol):
    """Where the fields lie in an observation."""

    @property
    def size(self) -> int: ...

    def read(self, observation: np.ndarray) -> Any:
        """The fields of one observation or a batch, as attributes."""

    def entries(self) -> dict[str, tuple[np.ndarray, bool]]:
        """Each field's places, and whether it is one of several options."""


class Steps(NamedTuple):
    """What came of one step from each of K states."""

    costs: np.ndarray
    durations: np.ndarray
    faults: np.ndarray  # whether it failed, and left its state as it was
    odds: np.ndarray  # under tilted luck, a number that differs between steps whose chances differ
    tallies: np.ndarray  # (K, Q) what it added to each entry
    ends: np.ndarray  # whether it ended a mission


class Stepping(Protocol):
    """Taking a step from any state, apart from any episode. A state is a row of numbers."""

    def starts(self, count: int, key: int) -> np.ndarray:
        """The first states of so many episodes."""

    def step(self, rows: np.ndarray, actions: Any, key: int) -> Steps:
        """Change (K, W) states in place. One key always gives the same luck."""


class Length(NamedTuple):
    """How long a mission's episodes last."""

    steps: float  # the mean, under random actions
    time: float  # likewise
    most_steps: int  # a score takes a longer episode to be endless, unless others end as late

    @property
    def pilot_steps(self) -> float:
        """While a policy is tuned or learned, an episode is given up after so many."""
        return 200 + 30 * self.steps


class Deadlines(NamedTuple):
    """Of sources that cost nothing up to some age, and then their weight."""

    weight: np.ndarray
    after: np.ndarray


class Prospects(NamedTuple):
    """(L, N) what an attempt of each source would bring, in slots."""

    ages: np.ndarray
    gains: np.ndarray  # by how much a success would lower the age
    success: np.ndarray | float


class Problem:
    """What ``load_scenario`` returns: a ``Scenario``, or a ``System`` with fixed parameters."""

    name: str
    """Its label in reports."""
    model: str
    """The name of its model, or of its class."""
    channels: int
    agents: int = 0
    """How many act at once, each on what it alone sees; 0 where there is one scheduler."""
    is_mission: bool = False
    """Whether its episodes end. Its cost, its tallies and their limits are then an episode's totals."""

    def __len__(self) -> int:
        return len(self.names)

    def __bool__(self) -> bool:
        return True

    # What it is.

    @property
    def description(self) -> str:
        raise NotImplementedError

    @property
    def env_id(self) -> str:
        raise NotImplementedError

    @property
    def names(self) -> list[str]:
        """A label for each source: each age that is reported."""
        raise NotImplementedError

    @property
    def senders(self) -> int:
        """How many sources the actions name."""
        return len(self)

    @property
    def offers(self) -> frozenset[str]:
        """Its traits, which policies may need."""
        raise NotImplementedError

    @property
    def own_rules(self) -> dict[str, Any]:
        """The policies that come with it, by name."""
        return {}

    @property
    def tallies(self) -> Tallies:
        """What it counts beside its cost, and the limits on that."""
        return NO_TALLIES

    @property
    def age_ceilings(self) -> np.ndarray:
        """For each source, the value at which its age stops; infinity if it never does."""
        return np.full(len(self), np.inf)

    @property
    def is_network(self) -> bool:
        """Whether it is a slotted scenario with any optional key."""
        return False

    @property
    def is_compiled(self) -> bool:
        return True

    @property
    def is_debugged(self) -> bool:
        """Whether its author wants it run as plain Python, in this process."""
        return False

    # How it is told from others.

    @property
    def fingerprint(self) -> str:
        """A digest of all that it says, but for its own name."""
        raise NotImplementedError

    @property
    def outline(self) -> object:
        """Equal for two whose observations and actions mean the same."""
        raise NotImplementedError

    @property
    def makeup(self) -> object:
        """Equal for two that a policy with the same needs cannot tell apart."""
        raise NotImplementedError

    @property
    def is_loadable(self) -> bool:
        """Whether ``load_scenario`` can read back ``to_table``."""
        return True

    def to_table(self) -> dict[str, Any]:
        """Plain data that describes it."""
        raise NotImplementedError

    # Its scales.

    @property
    def time_scale(self) -> float:
        """The unit of time in observations."""
        return 1.0

    @property
    def pace(self) -> float:
        """Roughly the time between two updates of a source."""
        raise NotImplementedError

    @property
    def cycle(self) -> np.ndarray:
        """The same, for each source."""
        raise NotImplementedError

    @property
    def typical_cost(self) -> float:
        """Roughly the cost per unit time."""
        raise NotImplementedError

    @property
    def episode_length(self) -> Length:
        """That of a mission, roughly."""
        raise NotImplementedError

    @property
    def cost_size(self) -> float:
        """Roughly a score's cost."""
        return self.typical_cost * (self.episode_length.time if self.is_mission else 1)

    def spans(self, durations: Any, ends: Any) -> Any:
        """What limits are measured against, for steps that took so long and may have ended a mission."""
        return np.asarray(ends, float) if self.is_mission else durations

    @property
    def has_slots(self) -> bool:
        """Whether every step takes a whole number of units of time."""
        raise NotImplementedError

    def round_up(self, duration: Any) -> Any:
        """A length of time that it allows: in slots, the next whole number."""
        return np.ceil(duration) if self.has_slots else duration

    def charges(self, rates: Any) -> float | None:
        """The part of the cost that is due to transmissions at these rates; None if it is unknown."""
        return None

    def at_load(self, load: float | None) -> "Problem":
        if load is not None:
            raise InputError("load: only sources with arrivals and service times can be scaled")
        return self

    # What a policy sees and does. Where there are agents, a policy is one agent's.

    @property
    def layout(self) -> ObservationLayout:
        """That of the whole observation."""
        raise NotImplementedError

    @property
    def policy_layout(self) -> ObservationLayout:
        return self.layout

    @property
    def actions(self) -> Actions:
        """Those of the environment."""
        raise NotImplementedError

    @property
    def policy_actions(self) -> Actions:
        return self.actions

    def by_policy(self, observations: np.ndarray) -> np.ndarray:
        """A batch as policies are shown it: with agents, a row for each agent of each lane."""
        return observations

    def read(self, observation: np.ndarray) -> Any:
        """The named fields of one observation or a batch."""
        return self.layout.read(observation)

    @property
    def has_masks(self) -> bool:
        """Whether any action is ever forbidden, or of no use."""
        return True

    def action_masks(self, observation: np.ndarray) -> np.ndarray:
        """The useful discrete actions, for one observation or a batch."""
        raise NotImplementedError

    def masks_of(self, seen: Any) -> np.ndarray:
        """The same, from the named fields."""
        raise NotImplementedError

    def lanes_in(self, seen: Any) -> int:
        """How many observations a batch of named fields has."""
        return len(seen.age)

    def ready(self, seen: Any) -> np.ndarray:
        """(L, N) which sources can send, as far as a batch of named fields shows."""
        raise NotImplementedError

    def serving(self, sources: np.ndarray) -> np.ndarray:
        """The actions that serve (L, channels) sources. The number ``senders`` stands for none."""
        return sources if self.channels > 1 else sources[:, 0]

    @property
    def fresh_ages(self) -> tuple[np.ndarray, np.ndarray] | None:
        """In slots: the entries of an observation that show the ages, and their values after an update."""
        raise NotImplementedError

    @property
    def deadlines(self) -> Deadlines | None:
        """None unless every source has one."""
        raise NotImplementedError

    def prospects(self, seen: Any) -> Prospects:
        """For a problem that has ``deadlines``."""
        raise NotImplementedError

    def stepping(self) -> Stepping | None:
        """A new stepper, which two threads must not share; None where only episodes can be run."""
        return None


class Blueprint:
    """The base of what is not yet a ``Problem``, but can be made one: of ``System``."""

    @classmethod
    def _from_table(cls, table: dict[str, Any]) -> "Blueprint":
        raise NotImplementedError


@singledispatch
def as_problem(blueprint: Blueprint, name: str | None = None) -> Problem:
    """The package that runs a kind of blueprint registers its problem here."""
    raise InputError(f"{blueprint!r:.60} is no System; subclass aoi_gym.System")
