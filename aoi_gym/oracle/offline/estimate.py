"""Estimate the offline bound and its error from the optima of sampled paths."""

from collections.abc import Callable

import numpy as np
from scipy.special import stdtrit

from aoi_gym._support.progress import report_progress
from aoi_gym._support.time_limit import check_time
from aoi_gym.oracle.offline.design import (
    PATHS,
    Design,
    choose_design,
    is_dense,
    needs_margin,
    settling,
)
from aoi_gym.oracle.offline.groups import Groups, Prices
from aoi_gym.oracle.offline.paths import generation_times, missed_outages, packets_on
from aoi_gym.oracle.offline.recursion import GroupProblem, least_costs
from aoi_gym.oracle.renewal.program import bound_rates
from aoi_gym.scenario import Scenario
from aoi_gym.scenario.rhythms import Rhythms

MOST_IN_OUTAGES = 0.05
"""The largest share of time that a source may spend in gaps longer than a path."""


class Paths:
    """The optima of a scenario's numbered paths, under one design. Each number has its own sample."""

    def __init__(self, scenario: Scenario, design: Design, unit: float | None = None) -> None:
        """Measure between multiples of ``unit``, which two grids must share to be paired."""
        self.scenario, self.design = scenario, design
        self.unit = unit or design.grid.step
        self.groups = Groups(scenario, design.size, design.grid, design.paced)
        self.rhythms = Rhythms(scenario, design.length / 8)

    def _group_cost(self, group: tuple[int, ...], problem: GroupProblem, number: int) -> float:
        """Return the least cost of a group's ages and charges on one path, per unit time."""
        scenario, grid, rhythms = self.scenario, self.design.grid, self.rhythms
        rng = np.random.default_rng([number, *group])
        moment, beat = rhythms.late_moments(1, rng)[0], rhythms.beat or self.unit
        length = np.ceil(self.design.length / beat) * beat
        start = rng.uniform(0, settling(scenario) / 4)
        settled = start + length + settling(scenario) * rng.uniform(1, 1.25)
        first, last, steps = (
            round(np.round(time / self.unit) * self.unit / grid.step)
            for time in (start, start + length, settled)
        )
        columns, dense = [], is_dense(scenario, grid)
        for place, index in enumerate(group):
            arguments = rhythms.of_sources[index], moment, length, (steps + 1) * grid.step
            own = np.random.default_rng([number, *group, place, 1])
            law = scenario.sources[index].gap_law
            times = None if dense[index] else generation_times(law, *arguments, own)
            columns.append(packets_on(grid, times, steps))
        packets, waits = np.transpose(columns, (1, 2, 0))
        values = least_costs(problem, packets)
        area = values[first] - values[last] + problem.weights.sum() * (last**2 - first**2) / 2
        # The mean time since a source's last packet is known, and replaces the path's own.
        area -= problem.weights @ (waits[last] - waits[first])
        known = scenario.covering_gap / 2 * ~dense + self.groups.delays()
        return area / ((last - first) * grid.step) + (scenario.weight * known)[list(group)].sum()

    def costs(
        self, prices: Prices, numbers: range, tell: Callable[[], object] = tuple
    ) -> np.ndarray:
        """Return the bound that each path gives."""
        totals = np.full(len(numbers), -prices.rent)
        for group, count in self.groups.counts.items():
            problem = self.groups.problem(group, self.design.knots, prices)
            for place, number in enumerate(numbers):
                totals[place] += count * self._group_cost(group, problem, number)
                tell()
                check_time()
        return totals / len(self.scenario)


def choose_prices(scenario: Scenario, design: Design) -> Prices:
    """Return the best of a few prices, by a pilot run on a path of its own. Any give a bound."""
    price = bound_rates(scenario).price
    if design.size >= len(scenario):
        return Prices()
    pilot = Paths(scenario, design._replace(length=max(design.length / 3, 4 * settling(scenario))))
    found: dict[Prices, float] = {}

    def best_of(*candidates: Prices) -> Prices:
        for candidate in candidates:
            if candidate not in found:
                found[candidate] = pilot.costs(candidate, range(PATHS, PATHS + 1)).item()
        return max(found, key=found.__getitem__)

    best = best_of(Prices(rent=price))
    if pilot.groups.kinds:  # a small fee is enough to keep a group from leaving the channel idle
        small = min(price, 4 * scenario.weight.sum() * float(scenario.mean_service.mean()))
        best = best_of(Prices(fee=price), Prices(price - small, small))
        best = best_of(best._replace(damages=0.25, fee=0.9 * best.fee))
    if design.paced:
        best = best_of(*(Prices(fee=price, slope=slope) for slope in (0.7, 1.1)))
    for factor in (0.8, 0.9, 0.96):
        scaled = (best._replace(rent=best.rent * f, fee=best.fee * f) for f in (factor, 1 / factor))
        best = best_of(*scaled)
    return best


def _outage_margin(scenario: Scenario, design: Design, cost: float) -> float:
    """Return how much outages that the paths miss may lower the bound.

    During a source's outage its own gains and charges stop, and the others' may be lower.
    """
    sampled = max(0.0, cost - np.mean(scenario.weight * scenario.covering_gap / 2))
    stakes = scenario.weight * scenario.cycle
    missed = [
        missed_outages(source.gap_law, cycle, design.length)
        for source, cycle in zip(scenario.sources, scenario.cycle, strict=True)
    ]
    return float(sampled * np.minimum(1, 2 * stakes / stakes.sum()) @ missed)


def estimate(scenario: Scenario, design: Design) -> tuple[float, float]:
    """Return the bound under a design, and half of its 95% interval."""
    prices, step = choose_prices(scenario, design), design.grid.step
    rough = needs_margin(scenario, design.grid)
    paths, done = Paths(scenario, design, step * (1 + rough)), 0

    def tell() -> None:
        nonlocal done
        done += 1
        report_progress(done / (PATHS * len(paths.groups.counts)))

    costs = paths.costs(prices, range(PATHS), tell)
    margin = 0.0
    if rough:  # if the value falls as the grid is refined, expect it to fall as far again
        coarse = Paths(scenario, design._replace(grid=design.grid._replace(step=2 * step)))
        margin = max(0.0, np.mean(coarse.costs(prices, range(PATHS // 2)) - costs[: PATHS // 2]))
    margin += _outage_margin(scenario, design, costs.mean())
    error = stdtrit(PATHS - 1, 0.975) * costs.std(ddof=1) / np.sqrt(PATHS)
    return float(costs.mean() - margin), float(error)


def offline_bound(scenario: Scenario, effort: float = 1) -> tuple[float, float] | None:
    """Return the bound and half of its 95% interval, or None where it steps aside."""
    if (design := choose_design(scenario, effort)) is None:
        return None
    laws = {source.gap_law for source in scenario.sources}
    if any(law.excess(design.length, 1) > MOST_IN_OUTAGES * law.mean for law in laws):
        return None
    return estimate(scenario, design)
