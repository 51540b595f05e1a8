"""Costs that are known in closed form."""

import math

import numpy as np

from aoi_gym.oracle.renewal.program import has_renewal_arrivals, optimal_rates
from aoi_gym.scenario import Scenario, ScenarioLike, load_built_in
from aoi_gym.scenario.law import common_step


def marked_ages(scenario: Scenario, rate: np.ndarray) -> np.ndarray:
    """Return the mean time since each source's last marked packet, under random marking at ``rate``."""
    return scenario.covering_gap / 2 - scenario.mean_gap + 1 / rate


def sr_ages(scenario: ScenarioLike, k: float = 2) -> np.ndarray | None:
    """Return each source's exact mean age under π_sr (k = 2) or π̃_sr (k = 3).

    None for a replay, in slots, and where a service time is 0 only sometimes: the environment
    turns an idle spell of length 0 into a wait, which Algorithm 1 does not.
    """
    scenario = load_built_in(scenario)
    services = [source.service_law for source in scenario.sources]
    may_be_instant = (law.is_discrete and law.mean > 0 and law.atoms[0][0] == 0 for law in services)
    if not has_renewal_arrivals(scenario) or any(may_be_instant):
        return None
    rate = optimal_rates(scenario, k).rate
    ages = marked_ages(scenario, rate)
    pick = rate / rate.sum()
    if turn := pick @ scenario.mean_service:
        squares = scenario.mean_service * scenario.covering_service
        ages += turn / pick + pick @ squares / (2 * turn)
        # On a common grid of times, picks coincide with arrivals and find fresher packets.
        if common_step(services, scenario.resolution):
            ages -= [
                common_step([source.gap_law, *set(services)], scenario.resolution) / 2
                for source in scenario.sources
            ]
    return ages


def threshold_cost(scenario: Scenario, threshold: float) -> float:
    """Return the cost in update-or-wait of sending as soon as the age reaches ``threshold``."""
    (source,) = scenario.sources
    law = source.service_law
    over = law.excess(threshold, 1)
    square = threshold**2 + 2 * threshold * over + law.excess(threshold, 2)
    per_cycle = source.weight * square / 2 + source.cost
    return float(per_cycle / (threshold + over) + source.weight * law.mean)


def optimal_threshold(scenario: ScenarioLike) -> float:
    """Return β, the optimal threshold in update-or-wait: the root of E[M²] + 2c/ρ = 2β·E[M].

    M is the larger of β and a service time. If E[M] is then too short for ``max_rate``, β is raised.
    """
    from scipy.optimize import brentq

    (source,) = load_built_in(scenario).sources
    law, charge = source.service_law, 2 * source.cost / source.weight
    threshold, cycle = 0.0, 1 / (source.max_rate or math.inf)
    if most := 1.01 * math.sqrt(law.second_moment + charge):
        # E[M²] − 2β·E[M] is E[(M − β)²] − β².
        threshold = most * brentq(
            lambda x: (law.excess(x * most, 2) + charge) / most**2 - x * x, 0, 1
        )
    if threshold + law.excess(threshold, 1) >= cycle:
        return threshold
    return cycle * brentq(
        lambda x: x + law.excess(x * cycle, 1) / cycle - 1, threshold / cycle, 1.01
    )


def threshold_price(scenario: Scenario) -> float:
    """Return the further charge at which the optimal threshold would be optimal with no ``max_rate``."""
    (source,), threshold = scenario.sources, optimal_threshold(scenario)
    charge = source.weight * (threshold**2 - source.service_law.excess(threshold, 2)) / 2
    is_binding = charge > source.cost + 1e-9 * source.weight * threshold**2
    return float(charge - source.cost) if is_binding else 0.0
