"""A shared channel, source by source: the ``relaxed`` bound, and what each attempt is worth."""

from collections import Counter
from typing import Any

import numpy as np

from aoi_gym.cache import Memo
from aoi_gym.errors import InputError
from aoi_gym.oracle.capabilities import IndependentSources
from aoi_gym.oracle.capping import CappedProcess, first_caps
from aoi_gym.oracle.finder import StateFinder
from aoi_gym.oracle.index_tables import Indices
from aoi_gym.oracle.iteration import iterate
from aoi_gym.oracle.patience import Patience
from aoi_gym.oracle.pricing import TOLERANCE, Relaxation, highest_bound
from aoi_gym.oracle.search import TooLarge, Unsolvable
from aoi_gym.oracle.system_indices import index_table
from aoi_gym.systems.assembly import some_of
from aoi_gym.systems.scenario import SystemScenario

MOST_BYTES = 6e7
"""For the states and outcomes of one source: about 300,000 states."""


class LoneSource:
    """A source that may rest or send, under (W,) caps. Its costs are those of the optimistic process."""

    def __init__(self, scenario: SystemScenario, caps: np.ndarray, patience: Patience) -> None:
        self.scenario, self.patience = scenario, patience
        self.capped = CappedProcess(scenario, caps, patience, MOST_BYTES)
        self.process = self.capped.optimistic
        self.own_costs, self.floor = self.process.costs.copy(), 1e-7 * self.process.least_size()
        self.values = np.zeros(self.process.size)
        self.solved: tuple[float, float] | None = None

    def least_cost(self, price: float) -> float:
        if not self.solved or self.solved[0] != price:
            if self.patience.is_over("source by source"):
                raise TooLarge(f"its sources take over {self.patience.seconds:.3g} s to solve")
            self.process.costs[:] = self.own_costs + price * self.capped.actions
            found = iterate(
                self.process, self.values, TOLERANCE / 100, self.floor, patience=self.patience
            )
            self.values, self.solved = found.values, (price, found.low)
        return self.solved[1]

    def larger(self) -> "LoneSource | None":
        capped = self.capped
        if not 0 < capped.caps[capped.matters].max(initial=-1) + 1 <= 1e5:
            return None
        try:
            return LoneSource(self.scenario, capped.raised_caps(capped.matters, 1.5), self.patience)
        except Unsolvable:
            return None

    def worths(self, price: float) -> np.ndarray:
        """For each state: how much sending saves, less its own cost, when it is charged a price."""
        self.least_cost(price)
        resting, sending = (self.process.costs + self.process.rises(self.values))[:, :2].T
        return np.nan_to_num(resting - sending + price, posinf=1e30, neginf=-1e30)


def _kinds(scenario: SystemScenario) -> Counter:
    return Counter(scenario.lone_sources)


def _relax(scenario: SystemScenario, patience: Patience) -> Relaxation:
    counts, kinds = _kinds(scenario), []
    turn = len(scenario.members) / scenario.channels
    for source in counts:
        limits = source.survey.age_limits
        deadline = limits[limits < 2000 ** (1 / max(limits.size, 1))].max(initial=0)
        caps = first_caps(source, max(np.ceil(2 * turn + 8), deadline))
        kinds.append(LoneSource(source, caps, patience))
    bound, price = highest_bound(
        kinds, list(counts.values()), scenario.channels, scenario.typical_cost
    )
    for kind in some_of(kinds):
        kind.scenario.recheck(kind.capped.rows)
    return Relaxation(bound, price, [kind.capped.caps.tolist() for kind in kinds])


def try_to_relax(scenario: SystemScenario) -> Relaxation | str:
    """The relaxation, which has the caps of each distinct source; or why there is none."""
    if not scenario.is_shared:
        return "it is no SharedChannel"
    memo, patience = Memo("relaxed", scenario.fingerprint), Patience()
    if not (saved := memo.read()) or (saved[1] or np.inf) < patience.seconds:
        try:
            saved = [_relax(scenario, patience), None]
        except Unsolvable as error:
            saved = [
                f"a source cannot be solved: {error}",
                patience.seconds if patience.ran_out else None,
            ]
        memo.write(saved)
    return saved[0] if isinstance(saved[0], str) else Relaxation(*saved[0])


def lone_sources(scenario: SystemScenario) -> tuple[list[LoneSource], StateFinder]:
    """Each distinct source under the relaxation's caps, and what finds their states."""
    if isinstance(relaxation := try_to_relax(scenario), str):
        raise InputError(f"{scenario.name!r} has no relaxed bound, as {relaxation}")
    patience, kinds = Patience(), list(_kinds(scenario))
    patience.seconds = np.inf
    pairs = zip(kinds, relaxation.caps, strict=True)
    lone = [LoneSource(kind, np.array(caps), patience) for kind, caps in pairs]
    numbers = {kind: number for number, kind in enumerate(kinds)}
    parts = [numbers[source] for source in scenario.lone_sources]
    return lone, StateFinder(
        scenario, [(s.scenario, s.capped.caps, s.capped.rows) for s in lone], parts
    )


def soft_caps(lone: list[LoneSource], finder: StateFinder) -> np.ndarray:
    """(W,) the caps of all the sources' ages that matter past them, and infinity for the rest."""
    matters = np.concatenate([lone[kind].capped.matters for kind in finder.parts[:, 2]])
    return np.where(matters, finder.caps, np.inf)


class SharedWorths:
    """From a batch of features, what each source's attempt is worth by the values of the relaxed bound."""

    def __init__(self, scenario: SystemScenario) -> None:
        self.scenario, (lone, self.index) = scenario, lone_sources(scenario)
        self.price = try_to_relax(scenario).price  # type: ignore[union-attr]
        # A state that no search found is far out, where sending is the safe choice.
        worths = np.concatenate([source.worths(self.price) for source in lone])
        self.table = np.append(worths, worths[worths < 1e30].max(initial=1))
        self.soft_caps = soft_caps(lone, self.index)

    def __call__(self, seen: Any) -> Any:
        scenario = self.scenario
        values = scenario.layout.values(seen._observation)
        worths = self.table[self.index(scenario.rows(values))]
        if np.any(values > self.soft_caps):  # past a cap, the worth must go on rising
            beyond = np.maximum.reduceat(values / self.soft_caps, scenario.first_columns, axis=1)
            worths *= np.maximum(1, beyond) ** 2
        return worths


class SharedSources(IndependentSources):
    def __init__(self, scenario: SystemScenario) -> None:
        self.scenario = scenario

    def obstacle(self) -> str:
        if self.scenario.has_hidden_fields:
            return "partly hidden from the scheduler"
        found = try_to_relax(self.scenario)
        return f"without a relaxed bound, as {found}" if isinstance(found, str) else ""

    def relaxation(self) -> Relaxation | None:
        found = try_to_relax(self.scenario)
        return None if isinstance(found, str) else found

    def worths(self) -> SharedWorths:
        return SharedWorths(self.scenario)

    def indices(self, oldest: int) -> list[Indices]:
        self.scenario.survey  # noqa: B018  A source that is not fit for a channel fails here.
        tables = {source: index_table(source, oldest) for source in _kinds(self.scenario)}
        return [tables[source] for source in self.scenario.lone_sources]
