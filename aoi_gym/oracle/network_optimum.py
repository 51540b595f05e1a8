"""The causal optimum of a small slotted scenario: all its sources' chains together."""

import functools
import itertools
import math
from typing import Any

import numpy as np

from aoi_gym.observations import Features
from aoi_gym.oracle.capabilities import Decider, ExactSolution
from aoi_gym.oracle.chains import Chain, Locator, state_count, usual_caps
from aoi_gym.oracle.finding import TOLERANCE, Arrays, Finding, has_stopped_moving, why_open
from aoi_gym.oracle.iteration import Solution, iterate
from aoi_gym.oracle.patience import Patience
from aoi_gym.oracle.process import Process
from aoi_gym.oracle.relaxed import excess_size, relax
from aoi_gym.scenario import Scenario
from aoi_gym.scenario.network import LARGEST_PENALTY

MAX_WORK = 5e7
"""The most states times the largest age cap, which sets the number of sweeps, under the first caps.
Raising the caps may take ten times as much."""
MOST_OUTCOMES = 2e7
"""The most for which the table of all outcomes is written out."""
_RARITY = 1e-5


def _rarity_of_packets(source: Any) -> float:
    """A linear cost can neglect a very long wait for a packet, but a penalty may consist of it."""
    return 1e-300 if source.penalty else 1e-6


def _work(scenario: Scenario, caps: np.ndarray) -> float:
    sources = zip(scenario.sources, caps.tolist(), strict=True)
    counts = (state_count(s, scenario.polled, cap, _rarity_of_packets(s)) for s, cap in sources)
    return math.prod(map(float, counts)) * caps.max()


def is_small(scenario: Scenario) -> bool:
    """Whether the solver takes the scenario. An unseen link's belief has no end of states."""
    if "causal-optimum" not in scenario.rules.bounds(scenario) or len(scenario) > 6:
        return False
    if not all(source.link_chain.seen for source in scenario.sources):
        return False
    return _work(scenario, usual_caps(scenario, _RARITY)) <= MAX_WORK and not excess_size(scenario)


def chains_of(scenario: Scenario, caps: np.ndarray) -> list[Chain]:
    sources = zip(scenario.sources, caps.tolist(), strict=True)
    return [Chain(s, scenario.polled, cap, _rarity_of_packets(s)) for s, cap in sources]


class _Together:
    """The product of the chains. Its rates come source by source, without a table of all outcomes."""

    shortest = 1.0

    def __init__(self, chains: list[Chain], channels: int) -> None:
        self.chains, self.channels = chains, channels
        self.slot_costs = functools.reduce(np.add.outer, [chain.slot_costs for chain in chains])
        sources = range(len(chains))  # ties go to the fewest senders
        self.choices = [
            c for size in range(channels + 1) for c in itertools.combinations(sources, size)
        ]

    def options(self, values: np.ndarray) -> list[np.ndarray]:
        """For each set of sources that may attempt: their charges plus the next slot's mean value."""
        found: dict[tuple, np.ndarray] = {(): values}
        for index, chain in enumerate(self.chains):  # its axis is the first, and moves to the end
            later = {}
            for senders, ahead in found.items():
                by_state = np.ascontiguousarray(ahead).reshape(chain.charges.size, -1)
                waiting, attempting = chain.outcomes(by_state)
                later[senders] = waiting.T
                # An infinite charge would turn into NaN further on.
                if len(senders) < self.channels:
                    later[*senders, index] = attempting.T + np.minimum(chain.charges, 1e100)
            found = later
        return [found[senders].ravel() for senders in self.choices]

    def rates(self, values: np.ndarray) -> np.ndarray:
        return self.slot_costs.ravel() + functools.reduce(np.minimum, self.options(values)) - values

    def tabulated(self) -> None:
        """``solve`` has tried that already."""

    def table(self) -> Process | None:
        from scipy import sparse

        if not all(each := [chain.table for chain in self.chains]):
            return None
        own: list[Any] = each
        moves = [[table.moves[action::2] for action in (0, 1)] for table in own]
        sends = [[index in senders for index in range(len(own))] for senders in self.choices]
        factors = [[pair[action] for pair, action in zip(moves, row, strict=True)] for row in sends]
        if sum(math.prod(float(part.nnz) for part in row) for row in factors) > MOST_OUTCOMES:
            return None
        product = functools.partial(sparse.kron, format="csr")
        by_action = sparse.vstack([functools.reduce(product, row) for row in factors], "csr")
        charges = [[t.costs[:, int(a)] for t, a in zip(own, row, strict=True)] for row in sends]
        costs = np.column_stack([functools.reduce(np.add.outer, row).ravel() for row in charges])
        starts = functools.reduce(np.multiply.outer, [table.starts for table in own]).ravel()
        order = np.arange(costs.size).reshape(costs.shape[::-1]).T.ravel()
        return Process(by_action[order], costs, np.ones(costs.shape), starts)


def _solve_under(scenario: Scenario, caps: np.ndarray, patience: Patience) -> tuple[Solution, Any]:
    """The solution, and the senders in each state."""
    together = _Together(chains_of(scenario, caps), scenario.channels)
    best, floor = np.zeros(together.slot_costs.size, int), 1e-7 * float(scenario.weight.min())
    if table := together.table():
        kept = table.reached(table.links)
        # An empty battery at the start, which scores try, also needs its actions.
        kept |= any(source.battery for source in scenario.sources)
        table = table.only(kept)
        solution = iterate(table, np.zeros(table.size), TOLERANCE, floor, patience=patience)
        table.rates(solution.values)
        best[kept] = table.best
    else:
        solution = iterate(together, np.zeros(best.size), TOLERANCE, floor, patience=patience)
        best = np.argmin(together.options(solution.values), axis=0)
    count, channels = len(scenario), scenario.channels
    actions = np.array([[*some, *[count] * (channels - len(some))] for some in together.choices])
    chosen = actions.astype(np.int8)[best.reshape(together.slot_costs.shape)]
    return solution, chosen if channels > 1 else chosen[..., 0]


def solve(scenario: Scenario, patience: Patience) -> tuple[Finding, Arrays]:
    """Raise the caps until the cost stops moving. A deadline's cap is exact from the first."""
    if not is_small(scenario):
        return Finding("it is too large, is not slotted, or has an unseen link"), {}
    count, caps, earlier, low = len(scenario), usual_caps(scenario, _RARITY), None, 0.0
    penalties = [source.age_penalty for source in scenario.sources]
    grows = np.array([penalty.after is None for penalty in penalties])
    if any(source.penalty for source in scenario.sources):  # the usual caps may then be far too low
        caps = np.maximum(caps, relax(scenario).caps)
    caps, later = np.where(grows, np.ceil(0.8 * caps), caps).astype(int), caps
    why_not = "its ages grow too large"
    while _work(scenario, caps) <= 10 * MAX_WORK:
        solution, actions = _solve_under(scenario, caps, patience)
        low = max(low, solution.low / count)
        cost = max(0.0, solution.low + solution.high) / 2 / count
        if not solution.closed:
            why_not = why_open(patience)
            break
        if not grows.any() or has_stopped_moving(cost, earlier):
            cost = cost if solution.low > 0 else 0.0
            arrays = {"cost": np.array(cost), "caps": caps, "actions": actions}
            return Finding("", cost, low, cost, solution.values.size), arrays
        caps, earlier = np.maximum(later, caps + grows), cost
        later = np.where(grows, np.ceil(1.4 * caps), caps).astype(int)
        if any(f(cap) >= LARGEST_PENALTY / 2 for f, cap in zip(penalties, caps, strict=True)):
            break
    return Finding(why_not, low=low), {}


class NetworkSolution(ExactSolution):
    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.scenario = scenario

    @property
    def is_worth_trying(self) -> bool:
        return is_small(self.scenario)

    def solve(self, patience: Patience) -> tuple[Finding, Arrays]:
        return solve(self.scenario, patience)

    def decider(self) -> Decider:
        arrays = self.arrays()
        locate = Locator(self.scenario, chains_of(self.scenario, arrays["caps"]))
        return functools.partial(_decide, locate, arrays["actions"])


def _decide(locate: Locator, actions: np.ndarray, seen: Features, _rng: object) -> np.ndarray:
    _, states = locate(seen)
    if locate.links.max() > 1:
        states += seen.link.argmax(axis=2) * locate.levels
    return actions[tuple(states.T)].astype(int)
