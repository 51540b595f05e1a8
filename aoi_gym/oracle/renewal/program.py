"""The paper's convex program, and the bounds and guarantees that it states."""

from typing import NamedTuple

import numpy as np

from aoi_gym.scenario import Scenario, ScenarioLike, load_built_in, load_scenario


class Rates(NamedTuple):
    """The solution of the paper's convex program."""

    rate: np.ndarray  # r, deliveries per unit time, (N,)
    price: float  # λ, what a unit of channel time is worth


def solve(weight: np.ndarray, cost: np.ndarray, gap: np.ndarray, service: np.ndarray) -> Rates:
    """Minimise Σ (weight/r + cost·r) subject to Σ service·r ≤ 1 and r ≤ 1/gap."""

    def rates(price: float) -> np.ndarray:
        return 1 / np.maximum(gap, np.sqrt((cost + price * service) / weight))

    with np.errstate(divide="ignore"):  # an unpriced source that generates at will
        if service @ rates(0) <= 1:
            return Rates(rates(0), 0.0)
    low, high = 0.0, float(np.sqrt(weight * service).sum() ** 2)  # enough with no other limit
    for _ in range(80):
        middle = (low + high) / 2
        low, high = (middle, high) if service @ rates(middle) > 1 else (low, middle)
    return Rates(rates(high), high)


def least_gaps(scenario: Scenario) -> np.ndarray:
    """Return the least mean time between each source's deliveries, for want of packets or of budget."""
    return np.maximum(scenario.mean_gap, scenario.least_cycle)


def optimal_rates(scenario: ScenarioLike, k: float) -> Rates:
    """Solve the program with weights kρ: k = 2 gives π_sr, 3 gives π̃_sr and ½ the lower bound."""
    scenario = load_built_in(scenario)
    return solve(k * scenario.weight, scenario.cost, least_gaps(scenario), scenario.mean_service)


def bound_rates(scenario: Scenario) -> Rates:
    """Return the rates at which the paper's lower bound is reached."""
    weight, cost = scenario.weight / 2, scenario.delivery_cost
    return solve(weight, cost, least_gaps(scenario), scenario.mean_service / scenario.channels)


def budget_prices(scenario: Scenario) -> np.ndarray:
    """Return each source's charge on a transmission at which the program just keeps its max_rate."""
    price = bound_rates(scenario).price
    per_delivery = scenario.weight * scenario.least_cycle**2 / 2 - scenario.delivery_cost
    per_delivery -= price * scenario.mean_service / scenario.channels
    attempts = scenario.mean_service if scenario.has_slots else 1
    return per_delivery.clip(0) / attempts * (scenario.least_cycle > scenario.mean_gap)


def delay_cost(scenario: Scenario) -> float:
    """Return what a lower bound adds to the cost of the gaps between delivered packets."""
    return float(np.mean(scenario.weight * scenario.rules.delay(scenario)))


def paper_lower_bound(scenario: Scenario) -> float | None:
    """Return the paper's bound on the offline optimum, or None where its assumptions fail."""
    if "paper" not in scenario.rules.bounds(scenario):
        return None
    rate = bound_rates(scenario).rate
    gaps = np.mean(scenario.weight / (2 * rate) + scenario.delivery_cost * rate)
    return float(gaps) + delay_cost(scenario)


def has_renewal_arrivals(scenario: Scenario) -> bool:
    """Return whether π_sr's analysis covers the model, and the gaps are independent as it needs."""
    is_covered = "sr's ages" in scenario.rules.paper_results and not scenario.tallies.limits
    return is_covered and not scenario.is_replay


def _if_covered(scenario: ScenarioLike) -> Scenario | None:
    """Return the scenario, if the paper's analysis of π_sr covers it."""
    problem = load_scenario(scenario).built_in
    return problem if problem and has_renewal_arrivals(problem) else None


def paper_upper_bounds(scenario: ScenarioLike) -> dict[str, float]:
    """Return the upper bounds on π_sr and π̃_sr as the paper prints them. True costs can exceed them."""
    if not (covered := _if_covered(scenario)):
        return {}
    irregularity = covered.covering_gap / 2 - covered.mean_gap  # −μθ/2

    def bound(k: float, delay: np.ndarray | float) -> float:
        rate = optimal_rates(covered, k).rate
        age = k / rate + delay + irregularity
        return float(np.mean(covered.weight * age + covered.cost * rate))

    bounds = {"sr": bound(2, covered.mean_service)}
    return bounds | ({"sr-tilde": bound(3, 0)} if covered.has_exponential_service else {})


def guarantees(scenario: ScenarioLike) -> dict[str, float]:
    """Return the competitive ratios that Theorem 1 (``sr``) and Theorem 2 (``sr-tilde``) state."""
    if not (covered := _if_covered(scenario)):
        return {}
    spread = max(1.0, float(np.max(covered.covering_gap / covered.mean_gap)) - 1)
    ratios = {"sr": 3 + spread} if "theorem 1" in covered.rules.paper_results else {}
    if "theorem 2" in covered.rules.paper_results and covered.has_exponential_service:
        ratios["sr-tilde"] = 5 + spread
    return ratios
