"""How often a score converges, and how often its 95% interval then holds the exact value.

Usage: python benchmarks/calibration.py [SEEDS] [FIRST_SEED]
"""

import sys
from functools import partial

import numpy as np
from known_costs import KINDS, PAIRS

from aoi_gym import lower_bound
from aoi_gym.scoring.estimators.intervals import paired_difference
from baselines.runner import Runner


def holds(interval, exact):
    return interval[0] <= exact <= interval[1]


def study(kind, number, seeds):
    """For each seed: whether it converged, and held the cost, the ratio and each age."""
    case, rows = KINDS[kind][number], []
    for score in map(case.score, seeds):
        ratio = holds(score.ratio_ci95, case.cost / lower_bound(case.scenario))
        ages = np.mean(list(map(holds, score.age_ci95, case.ages)))
        rows.append([score.converged, holds(score.ci95, case.cost), ratio, ages])
    return np.array(rows, float)


def study_pair(number, seeds):
    (first, second), rows = PAIRS[number], []
    for seed in seeds:
        scores = first.score(seed), second.score(seed)
        mean, error = paired_difference(*((s.lane_costs, s.unseen_error) for s in scores))
        held = abs(mean - (first.cost - second.cost)) <= error
        rows.append([all(score.converged for score in scores), held, np.nan, np.nan])
    return np.array(rows, float)


def show(label, tables):
    rows = np.concatenate(tables)
    shares = [rows[:, 0].mean(), *rows[rows[:, 0] > 0, 1:].mean(axis=0)]
    cells = ("" if np.isnan(share) else f"{share:.1%}" for share in shares)
    print("|", " | ".join([label, str(len(tables)), *cells]), "|")


if __name__ == "__main__":
    count, first = (*map(int, sys.argv[1:]), *(25, 0)[len(sys.argv) - 1 :])
    tasks = {}
    for kind, cases in [*KINDS.items(), ("paired differences", PAIRS)]:
        for number in range(len(cases)):
            start = (first * 100 + len(tasks)) * count  # each case has seeds of its own
            run = study_pair if cases is PAIRS else partial(study, kind)
            tasks[kind, number] = partial(run, number, range(start, start + count))
    found = {}
    for key, rows in Runner().run(tasks):
        found[key] = rows
        print(*key, *rows.mean(axis=0).round(2), file=sys.stderr)
    print("| kind | pairs | converged | of those, held the cost | the ratio | each age |")
    for kind in dict.fromkeys(kind for kind, _ in tasks):
        show(kind, [found[key] for key in tasks if key[0] == kind])
    show("all scores", [rows for key, rows in found.items() if key[0] in KINDS])
