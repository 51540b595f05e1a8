"""Check every reported number on random small systems, across all combinations of features.

python benchmarks/audit.py COUNT [--first SEED] [--jobs N]

``audit_systems.py`` draws the systems, and ``audit_reference.py`` gives their exact values. The exit
status is 1 if an optimum, bound, price or verdict is wrong, if a statistic's converged intervals hold
under 93% of the time, or if one misses by over three half-widths.
"""

import argparse
import math
import multiprocessing
import re
import sys
import time
import warnings
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from audit_reference import Figures, Limit, Problem, Program, Table
from audit_systems import MODES, build, draw_features, draw_links, latest_source

import aoi_gym
import baselines
from aoi_gym import InputError, oracle

PRECISION = 0.02
LONG_RUN, EPISODES = {"lanes": 127, "max_steps": 3000}, {"lanes": 2039, "max_steps": 500}
"""The step budgets. Episodes are short, so many at once are quicker than many in turn."""
LEAST_COVERAGE, WORST_MISS = 0.93, 3
SOLVER_TOLERANCE = {"capped": 1e-5, "uncapped": 1e-4}
"""Where the solver truncates ages itself, it promises 0.01%."""
MIXING_TOLERANCE = 1e-3
"""What ``optimal`` may lose under limits, to move between the policies of its mixture."""
ROUNDING = 1e-6
EXACT = "optimum", "bound", "price", "impossibility", "verdict", "replacement", "table", "crash"
"""The kinds of check that must never fail."""


class Check(NamedTuple):
    """One comparison. ``miss`` is the error in half-widths, or infinite if an exact check fails."""

    kind: str
    miss: float
    words: str


@dataclass
class Result:
    """What the audit of one system found."""

    seed: int
    features: dict
    checks: list = field(default_factory=list)
    gaps: set = field(default_factory=set)  # why something could not be compared
    seconds: float = 0.0

    def expect(self, kind, is_right, words):
        """Record an exact check."""
        self.checks.append(Check(kind, 0.0 if is_right else math.inf, words))

    def compare(self, kind, values, intervals, truths, tolerance=ROUNDING):
        """Record by how many half-widths each estimate misses its true value."""
        for value, interval, truth in zip(values, intervals, truths, strict=True):
            if value is None:
                continue
            low, high = interval[0], math.inf if interval[1] is None else interval[1]
            error = abs(truth - value) - tolerance * abs(truth) - 1e-12
            width = high - value if truth > value else value - low
            miss = 0.0 if error <= 0 else error / width if width > 0 and error > 0 else math.inf
            words = f"{value:.6g} in ({low:.6g}, {high:.6g}), but it is {truth:.6g}"
            self.checks.append(Check(kind, miss, words))

    def skip(self, what, reason):
        """Record a gap, without its numbers and names so that like reasons count together."""
        reason = re.sub(r"'[A-Z]\w*'|-?\d[\d.,]*(e[-+]?\d+)?", "_", str(reason))
        self.gaps.add(f"{what}: {reason[:130]}")

    def failures(self):
        """List the checks that fail the audit by themselves."""
        return [check for check in self.checks if check.miss > WORST_MISS]


class Case:
    """One drawn system, both as the product's scenario and as the reference's table."""

    def __init__(self, seed, **fixed):
        rng = np.random.default_rng([seed, 40])
        self.seed, self.features = seed, draw_features(rng, **fixed)
        features, self.policy = self.features, self.features["policy"]
        self.links, self.tolerance = draw_links(features, rng), SOLVER_TOLERANCE[features["ages"]]
        self.table = Table(Problem(self.links, features["control"]))
        self.horizon = int(rng.integers(3, 25)) if features["span"] == "horizon" else None
        self.deadline = float(rng.choice([1, 2, 2.5, 4]))
        # Percentiles take a further long run, so only some scores have them.
        self.percentiles = [float(rng.choice([50.5, 90, 99, 99.9]))] * (rng.random() < 0.4)

        self.is_for_other = self.policy.startswith("other")
        self.other_links = self.links
        if self.is_for_other:  # sometimes one that never meets some of this one's states
            changes = {"start": "fixed", "rare": "none"} if rng.random() < 0.5 else {}
            self.other_links = draw_links(features | changes, rng)
            for own, other in zip(self.links, self.other_links, strict=True):
                other.most, other.last = own.most, own.last
        self.other = Problem(self.other_links, features["control"])
        self.limits = self.draw_limits(rng)
        self.system, self.scenario = build(features, self.links, self.limits)

    def written_policy(self):
        """Return each action's probability in each state, for ``random`` or else the rule."""
        problem, states = self.table.problem, self.table.states
        if self.policy == "random":
            allowed = np.array(
                [[problem.allows(s, a) for a in range(problem.actions)] for s in states]
            )
            return allowed / allowed.sum(axis=1, keepdims=True)
        return np.eye(problem.actions)[[self.other.threshold_rule(state) for state in states]]

    def draw_limits(self, rng):
        """Draw limits around the tallies of the rule or ``random``: broken, just kept or slack."""
        tallies = Figures(self.table, self.written_policy(), self.horizon).tallies
        energy, deliveries = 2 * rng.integers(len(self.links), size=2) + [0, 1]
        slack = rng.choice([0.3, 0.7, 0.95, 1, 1.03, 1.3, 2.5], 2)
        at_most = Limit(energy, 1, tallies[energy] * slack[0])
        at_least = Limit(deliveries, -1, tallies[deliveries] / slack[1] ** 0.5)
        return {
            "none": [],
            "at most": [at_most],
            "at least": [at_least],
            "several": [
                at_most,
                at_least,
                Limit(energy, -1, at_most.level - abs(at_most.level) / 5),
            ],
            "zero": [Limit(energy, 1, 0.0)],
        }[self.features["limit"]]

    def label(self, limit):
        """Return how the product's words for a limit begin."""
        index = list(divmod(int(limit.entry), 2)) if len(self.links) > 1 else [int(limit.entry)]
        return f"spent{index} at {'most' if limit.sign > 0 else 'least'}"

    def observation(self, state):
        """Return what a scheduler sees in one of the reference's states."""
        problem, row = self.table.problem, []
        for link, own in zip(self.links, state, strict=True):
            row += [*own.ages, *np.eye(MODES)[own.mode], link.levels[own.worn]]
            row += [own.clock] * problem.ends
        if problem.control == "scheduler":
            row += [problem.allows(state, action) for action in range(problem.actions)]
        return row


def excess(limit, tallies):
    """Return by how much a limit is broken, as a share of its level if that is not 0."""
    amount = limit.sign * (tallies[limit.entry] - limit.level)
    return amount / abs(limit.level) if limit.level else math.inf if amount > 1e-15 else 0.0


def reason_in(refusal):
    """Return the clause of a refusal that says why."""
    return re.split(r"\. [A-Z]", refusal.partition(", as ")[2] or refusal)[0]


def check_solver(case, result):
    """Check the bounds, the optimum and the prices. Return the true optimum."""
    program, limits = Program(case.table), case.limits
    least = program.least_cost(limits)
    bounds, optimum, refusal = {}, None, ""
    try:
        bounds = oracle.lower_bounds(case.scenario, effort=0.03)
        optimum = oracle.causal_optimum(case.scenario).cost
    except InputError as error:
        refusal = str(error)
    is_solved = bool({"causal-optimum", "all-seeing"} & set(bounds))
    is_called_impossible = "no policy can keep" in refusal
    if refusal and not is_called_impossible:
        result.skip("optimum refused", reason_in(refusal))

    # At the very edge of the feasible set, rounding decides whether the limits are possible.
    is_possible = least < math.inf
    if not is_possible and optimum is None and not is_called_impossible:
        result.skip("impossibility", "it is not found, and no optimum is given")
    elif limits and (is_solved or is_called_impossible):
        margins = np.abs([limit.level for limit in limits]) * (-1e-5 if is_possible else 1e-5)
        is_at_edge = (program.loosened(limits, margins) < math.inf) != is_possible
        words = f"the optimum is {least:.6g}, but it says: {refusal or bounds}"
        result.expect("impossibility", is_at_edge or is_possible != is_called_impossible, words)
    if not is_possible:
        return least

    for name, bound in bounds.items():
        is_below = bound - bound.error <= least * (1 + 10 * ROUNDING)
        result.expect("bound", is_below, f"{name} is {bound:.8g}, above the optimum {least:.8g}")
    if optimum is not None:
        is_right = math.isclose(optimum, least, rel_tol=case.tolerance)
        result.expect("optimum", is_right, f"{optimum:.8g}, but it is {least:.8g}")
    if limits and is_solved:  # or they are a relaxation's
        check_prices(case, result, program, least)
    return least


def check_prices(case, result, program, least):
    """Check that each Lagrange multiplier lies between the optimum's slopes on the two sides."""
    prices = oracle.limit_prices(case.scenario)
    for limit, unit in zip(case.limits, np.eye(len(case.limits)), strict=True):
        label = case.label(limit)
        price = next((price for name, price in prices.items() if name.startswith(label)), None)
        if price is None:
            result.skip("price", "none is given")
            continue
        step = 0.005 * (abs(limit.level) or case.links[limit.entry // 2].energy[1])
        low = (least - program.loosened(case.limits, step * unit)) / step
        high = (program.loosened(case.limits, -step * unit) - least) / step
        slack = ROUNDING * least / step
        is_right = 0.99 * low - slack <= price <= 1.01 * high + slack
        result.expect("price", is_right, f"{label}: {price:.6g} is not in ({low:.6g}, {high:.6g})")


def make_policy(case):
    """Return the product's policy."""
    if case.policy == "function":
        rule = case.system.rules()["threshold"]
        if case.features["control"] == "agents":  # an agent's own age comes first
            return lambda seen: 1 * (seen[..., 0] > case.links[0].threshold[0, 0])
        return lambda seen: rule(aoi_gym.features(seen, case.scenario))
    if case.policy == "marked function":
        return latest_source if case.scenario.is_shared else type(case.system).compiled
    name, scenario = case.policy.split()[-1].replace("rule", "threshold"), case.scenario
    if case.is_for_other:  # an optimum with no limits is deterministic, and so can be tabulated
        scenario = build(case.features, case.other_links, case.limits * (name != "optimal"))[1]
    return baselines.make(name, scenario)


def tabulate(case, policy, repeats=16):
    """Return a table policy's probabilities, or None if it is seen to randomise or warns that it guesses."""
    dtype = aoi_gym.make(case.scenario).observation_space.dtype
    seen = np.array([case.observation(state) for state in case.table.states], dtype)
    with warnings.catch_warnings(record=True) as guesses:
        warnings.simplefilter("always")
        actions = np.array([policy.predict(seen)[0] for _ in range(repeats if case.limits else 1)])
    if guesses or np.ptp(actions, axis=0).any():
        return None
    return np.eye(case.table.problem.actions)[actions[0]]


def true_figures(case, result, policy, least):
    """Return the policy's exact statistics, or None if they are unknown."""
    if "optimal" not in case.policy:
        return Figures(case.table, case.written_policy(), case.horizon)
    if (probabilities := tabulate(case, policy)) is None:
        return None
    if not case.is_for_other:
        own = Figures(case.table, probabilities)
        is_optimal = math.isclose(own.cost, least, rel_tol=case.tolerance)
        if not case.limits:
            words = f"the actions of optimal cost {own.cost:.8g}, and the optimum is {least:.8g}"
            result.expect("optimum", is_optimal, words)
        elif not is_optimal or any(excess(limit, own.tallies) > ROUNDING for limit in case.limits):
            return None  # it may randomise too seldom to be seen; its score is still checked
    return Figures(case.table, probabilities, case.horizon)


def check_score(case, result, least):
    """Score the policy, and check each statistic and each verdict on a limit."""
    try:
        policy = make_policy(case)
    except InputError as error:
        return result.skip("policy refused", reason_in(str(error)))
    truth = true_figures(case, result, policy, least)
    is_optimal = case.policy == "optimal"
    if truth:
        excesses = [excess(limit, truth.tallies) for limit in case.limits]
    else:  # limits hold in the long run, and so say nothing of a horizon
        excesses = [0.0] * len(case.limits) if is_optimal and not case.horizon else None
    keeps_limits = excesses is not None and max(excesses, default=0) <= 1e-9
    options = dict(LONG_RUN if case.features["span"] == "long run" else EPISODES)
    options["enforce_limits"] = keeps_limits
    try:
        score = aoi_gym.evaluate(
            policy,
            case.scenario,
            seed=case.seed,
            precision=PRECISION,
            deadline=case.deadline,
            percentiles=case.percentiles,
            horizon=case.horizon,
            **options,
        )
    except InputError as error:
        return result.skip("score refused", error)

    if case.limits:
        share = score.replaced_share
        result.expect("replacement", share is None, f"{share} of the actions were replaced")
    if case.policy == "other optimal" and meets_unknown_state(case, truth):
        result.expect("table", "state" in score.note, "optimal met a state that it lacks, unsaid")
        return result.skip("score", "optimal met a state outside its table")
    if "cannot tell apart" in score.note:
        result.expect("table", case.features["fields"] != "whole", "whole fields look alike")
        return result.skip("score", "optimal says that observations cannot tell its states apart")
    if not score.converged:
        return result.skip("score unconverged", score.status)
    for name, reason in score.omitted.items():
        result.skip(f"{name} omitted", reason)
    if excesses is not None:
        check_verdicts(case, result, score, excesses)
    if is_optimal and not case.horizon:
        tolerance = MIXING_TOLERANCE if case.limits else case.tolerance
        result.compare("cost of optimal", [score.cost], [score.ci95], [least], tolerance)
    if truth:
        return check_statistics(case, result, score, truth)
    return result.skip("statistics unknown", "optimal could not be tabulated")


def meets_unknown_state(case, truth):
    """Return whether every run is all but sure to leave the states of the policy's own system."""
    known = set(Table(case.other).states)
    shares = truth.occupancy if truth else case.table.start
    return shares @ [state not in known for state in case.table.states] > 0.05


def check_verdicts(case, result, score, excesses):
    """Check that no kept limit is called broken, and no clearly broken one kept."""
    for limit, amount in zip(case.limits, excesses, strict=True):
        said = [words for words in score.broken_limits if words.startswith(case.label(limit))]
        if said:
            result.expect("verdict", amount > 1e-9, f"calls a kept limit broken: {said[0]}")
        else:
            words = (
                f"calls {case.label(limit)} {limit.level:.6g} kept; it is broken by {amount:.0%}"
            )
            result.expect("verdict", amount <= 10 * PRECISION, words)


def check_statistics(case, result, score, truth):
    """Compare each of a converged score's intervals with the exact value."""
    result.compare("cost", [score.cost], [score.ci95], [truth.cost])
    for name in "age", "tx_rate", "peak_age", "late_share":
        exact = truth.late_share(case.deadline) if name == "late_share" else getattr(truth, name)
        result.compare(name, getattr(score, name), getattr(score, f"{name}_ci95"), exact)
    for percent in case.percentiles:
        ages, intervals = score.age_percentiles[percent], score.age_percentiles_ci95[percent]
        result.compare("percentile", ages, intervals, truth.percentile(percent))
    tallies = np.ravel(score.tallies["spent"])
    intervals = np.array(score.tallies_ci95["spent"], object).reshape(-1, 2)
    result.compare("tallies", tallies, intervals, truth.tallies)
    if case.table.problem.ends:
        result.compare("length", [score.length], [score.length_ci95], [truth.length])


def audit(seed, **fixed):
    """Audit the system of one seed. Keywords fix some of its features."""
    began, case = time.process_time(), Case(seed, **fixed)
    result = Result(seed, case.features)
    try:
        check_score(case, result, check_solver(case, result))
    except Exception as error:  # one system's crash must not hide the others' results
        result.expect("crash", False, repr(error))
    result.seconds = time.process_time() - began
    return result


def report(results):
    """Return the report's lines, and whether the audit passed."""
    misses, count = defaultdict(list), len(results)
    for check in (check for result in results for check in result.checks):
        misses[check.kind].append(check.miss)
    seconds = sum(result.seconds for result in results) / count
    lines = [f"{count} systems, {seconds:.2f} CPU seconds each", "", f"{'':16} checked   wrong"]
    for kind in EXACT:
        found = np.array(misses.pop(kind, []))
        lines.append(f"{kind:16} {len(found):7} {np.sum(found > 0):7}")

    lines += ["", f"{'':16} checked    held  worst miss, in half-widths"]
    passed = not any(result.failures() for result in results)
    for kind, found in sorted(misses.items()):
        coverage = np.mean(np.array(found) <= 1)
        passed &= coverage >= LEAST_COVERAGE
        lines.append(f"{kind:16} {len(found):7} {coverage:7.1%} {max(found):7.2f}")

    lines += ["", "Refused, unconverged or omitted, as a share of the systems:"]
    gaps = Counter(gap for result in results for gap in sorted(result.gaps))
    lines += [f"{times / count:7.1%}  {gap}" for gap, times in gaps.most_common()]
    for result in (result for result in results if result.failures()):
        features = ", ".join(f"{name}: {value}" for name, value in result.features.items())
        lines += ["", f"seed {result.seed} ({features})"]
        lines += [f"    {check.kind}: {check.words}" for check in result.failures()]
    return [*lines, "", "passed" if passed else "FAILED"], bool(passed)


def main(arguments=None):
    """Run the audit, print its report, and return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("count", type=int, help="how many systems to draw")
    parser.add_argument("--first", type=int, default=0, metavar="SEED", help="the first seed")
    parser.add_argument("--jobs", type=int, default=1, metavar="N", help="how many processes")
    options = parser.parse_args(arguments)
    if min(options.count, options.jobs) < 1 or options.first < 0:
        parser.error("count and --jobs must be at least 1, and --first at least 0")
    seeds = range(options.first, options.first + options.count)
    if options.jobs == 1:
        results = list(map(audit, seeds))
    else:
        with multiprocessing.get_context("spawn").Pool(options.jobs) as pool:
            results = pool.map(audit, seeds, chunksize=1)
    lines, passed = report(results)
    print(*lines, sep="\n")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
