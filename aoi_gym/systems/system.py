"""The classes with which users define systems: ``System``, ``Mission`` and ``SharedChannel``."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from gymnasium import spaces

from aoi_gym.errors import InputError, check_integer
from aoi_gym.scenario.fields import canonical_keys, check_keys
from aoi_gym.scenario.problem import Blueprint
from aoi_gym.systems.arguments import remember
from aoi_gym.systems.fields import Field, Tally
from aoi_gym.systems.parameters import numbers
from aoi_gym.systems.policies.by_priority import ByPriority
from aoi_gym.systems.policies.declaring import DeclaredRule, list_declared

MOST_SOURCES = 2000


class System(Blueprint):
    """A system of your own. Subclass it as a dataclass, whose fields are its parameters.

    Write ``state``, ``actions`` and ``step``. These may be added:

    - ``start(self, state, chance)`` changes the first state of each episode.
    - ``action_masks(self, state)`` returns a boolean for each action: whether it is allowed now.
    - Methods marked ``@policy`` are its baselines. A ``SharedChannel``'s source marks them ``@priority``.
    - ``rules(self)`` returns further policies by name, each a ``Rule`` or a function of a batch of features.
    - ``priorities(self)`` does the same for a source. Each function gives its priority, and the highest
      above 0 send.
    - ``lower_bound(self)`` returns a cost that no policy can beat.
    - ``draw(self, axes, times, states)`` adds a panel to pictures.
    - ``agents``, a number, makes that many agents act at once.
    - ``compiled = False`` runs it as plain Python, so that ``print`` and ``pdb`` work.
    """

    # Those are not defined here, since a dataclass would take them for its fields' defaults.

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        list_declared(cls, System)

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        system, has_arguments = super().__new__(cls), bool(arguments or keywords)
        if has_arguments and cls.__init__ is object.__init__:
            raise TypeError(f"{cls.__name__} takes no parameters; put @dataclass above the class")
        if hasattr(cls, "__post_init__") and not issubclass(cls, SharedChannel):
            remember(system, (arguments, keywords))
        return system

    def state(self) -> dict[str, Field | Tally]:
        """Return the fields by name: each an ``Age``, ``Count``, ``Choice``, ``Real`` or ``Tally``."""
        raise InputError(f"{type(self).__name__} has no method state(self); write one")

    def actions(self) -> spaces.Space:
        """Return a ``Discrete``, ``MultiDiscrete``, ``MultiBinary`` or ``Box``; with agents, one agent's."""
        raise InputError(f"{type(self).__name__} has no method actions(self); write one")

    def step(self, state: Any, action: Any, chance: Any) -> tuple[Any, Any]:
        """Change ``state`` in place, and return the step's cost and its duration.

        The cost may be an array, whose mean then counts. With agents it has each one's own.
        """
        raise InputError(f"{type(self).__name__} has no method step(self, state, action, chance)")

    @classmethod
    def _from_table(cls, table: dict[str, Any]) -> "System":
        """Make a system from a file's parameters. A list of ``sources`` gives a shared channel of them."""
        if "sources" not in table or "sources" in inspect.signature(cls).parameters:
            check_keys(table, cls)
            return cls(**table)
        check_keys(table, SharedChannel)
        entries, sources = table["sources"], []
        is_list = isinstance(entries, list | tuple)
        if not is_list or not all(isinstance(entry, Mapping) for entry in entries):
            raise InputError("sources must be a list of tables, each of which begins [[sources]]")
        for index, entry in enumerate(entries):
            try:
                own = canonical_keys(entry.items())
                count = numbers("count", own.pop("count", 1), (), 1, MOST_SOURCES, whole=True)
                check_keys(own, cls)
                sources += [cls(**own)] * count
            except InputError as error:
                raise InputError(f"sources[{index}]: {error}") from None
        channels = numbers("channels", table.get("channels", 1), (), 1, MOST_SOURCES, whole=True)
        return SharedChannel(sources, channels)

    def _members(self) -> Sequence["System"]:
        """Return the systems whose ``step`` is run."""
        return [self]


class Mission(System):
    """An episodic system. Write ``is_over`` beside ``state``, ``actions`` and ``step``.

    Its cost is the mean total over an episode. Its tallies, and the limits on them, are totals too.
    """

    def is_over(self, state: Any) -> bool:
        """Return whether the episode has ended. It is asked after each step."""
        raise InputError(f"{type(self).__name__} has no method is_over(self, state); write one")


@dataclass(frozen=True)
class SharedChannel(System):
    """Sources that take turns on ``channels`` channels. A slot costs the mean of their costs.

    Action i lets source i send, and N leaves the channel unused. With C channels the action is
    ``MultiDiscrete([N + 1] * C)``, and a source that is named twice sends once.

    Attributes:
        sources: systems whose actions are 0 (rest) and 1 (send), and whose steps take one slot.
        channels: how many of them may send in a slot.
    """

    sources: Sequence[System]
    channels: int = 1

    def __post_init__(self) -> None:
        if isinstance(self, Mission):
            raise InputError(
                "a SharedChannel cannot be a Mission; write one Mission for all the sources"
            )
        try:
            object.__setattr__(self, "sources", tuple(self.sources))
        except TypeError:
            raise InputError("sources must be a list of systems, as in [source] * 10") from None
        check_integer("the number of sources", len(self.sources), 1, MOST_SOURCES)
        check_integer("channels", self.channels, 1, len(self.sources))
        for index, source in enumerate(self.sources):
            if not isinstance(source, System) or isinstance(source, SharedChannel):
                raise InputError(f"sources[{index}] must be a single System, not {source!r:.60}")
            if isinstance(source, Mission):
                raise InputError(
                    f"sources[{index}] is a Mission, and a channel's sources never end. Score its "
                    "first slots with horizon=, or write one Mission for all the sources"
                )
            if source.actions() != spaces.Discrete(2) or getattr(source, "agents", None):
                raise InputError(
                    f"sources[{index}] must have the actions Discrete(2), to rest and to send, "
                    "and no agents"
                )

    def actions(self) -> spaces.Space:
        options = len(self.sources) + 1
        if self.channels == 1:
            return spaces.Discrete(options)
        return spaces.MultiDiscrete([options] * self.channels)

    def rules(self) -> dict[str, Any]:
        """Return a rule for each of the ``priorities`` that all the sources have."""
        own: list[dict] = [getattr(source, "priorities", dict)() for source in self.sources]

        names = (name for name in own[0] if all(name in each for each in own))
        return {name: self._by_priority([each[name] for each in own]) for name in names}

    def _by_priority(self, priorities: list[Any]) -> Any:
        pairs = zip(priorities, self.sources, strict=True)
        if all(isinstance(each, DeclaredRule) and each.system is source for each, source in pairs):
            return DeclaredRule(self, [each.functions[0] for each in priorities], self.sources)
        if not all(map(callable, priorities)):
            raise InputError(
                "priorities() must give functions; to tune one's numbers, mark it @priority"
            )
        return ByPriority(priorities, self.channels)

    def _members(self) -> Sequence[System]:
        return self.sources
