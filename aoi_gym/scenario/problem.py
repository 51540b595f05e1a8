"""The seam between the two kinds of system: the built-in models, and those written in Python.

Environments, the scorer, the solvers and the commands ask a ``Problem``, and never for its kind.
"""

import pkgutil
from typing import Any, ClassVar

import numpy as np

from aoi_gym.errors import InputError


class Problem:
    """What ``load_scenario`` returns: a ``Scenario``, or a ``System`` with fixed parameters."""

    parts: ClassVar[dict[str, str]]
    """Where each higher package keeps its code for this kind, as Gymnasium's entry points do.

    ``simulator`` steps lanes, ``recorder`` remembers them for pictures, ``painter`` draws those,
    ``oracle`` knows bounds and optima, and ``meter`` reads a run for the scorer.
    """

    # Each kind provides these, as attributes or as properties.
    name: Any  # its label in reports
    model: Any  # the name of its model, or of its class
    description: Any
    env_id: Any
    names: Any  # a label for each source: each age that is reported
    channels: Any
    layout: Any  # has the ``size`` of an observation, and can ``read`` one
    time_scale: Any  # the unit of time in observations
    pace: Any  # roughly the time between two updates of a source
    cycle: Any  # the same, for each source
    typical_cost: Any  # roughly the cost per unit time
    offers: Any  # what policies may need of it; see ``baselines.Policy.needs``
    fingerprint: Any  # a digest of all that it says, but for its own name
    outline: Any  # equal for two whose observations and actions mean the same
    fresh_ages: Any  # in slots: the entries that show the ages, and their values after an update
    makeup: Any  # equal for two that a policy with the same needs cannot tell apart
    agents: Any = 0
    is_compiled: Any = True
    is_loadable: Any = True
    is_network: Any = False  # whether it is a slotted scenario with any optional key
    is_debugged: Any = False  # whether its author wants it run as plain Python, in this process

    def __len__(self) -> int:
        return len(self.names)

    def __bool__(self) -> bool:
        return True

    @property
    def senders(self) -> int:
        """How many sources the actions name."""
        return len(self)

    @property
    def own_rules(self) -> dict[str, Any]:
        """The policies that come with it, by name."""
        return {}

    def part(self, name: str) -> Any:
        return pkgutil.resolve_name(self.parts[name])

    def read(self, observation: np.ndarray) -> Any:
        """The named fields of one observation or a batch."""
        return self.layout.read(observation)

    def action_masks(self, observation: np.ndarray) -> np.ndarray:
        """The useful discrete actions, for one observation or a batch."""
        raise NotImplementedError

    def round_up(self, duration: Any) -> Any:
        """A length of time that it allows: in slots, the next whole number."""
        raise NotImplementedError

    def to_table(self) -> dict[str, Any]:
        """Plain data that describes it. ``load_scenario`` reads that back if ``is_loadable``."""
        raise NotImplementedError

    def charges(self, rates: Any) -> float | None:
        """The part of the cost that is due to transmissions at these rates; None if it is unknown."""
        raise NotImplementedError

    def at_load(self, load: float | None) -> "Problem":
        if load is not None:
            raise InputError("load: only sources with arrivals and service times can be scaled")
        return self
