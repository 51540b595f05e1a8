"""Default training on every preset, against the best written policy.

Usage: python benchmarks/training.py [JOBS] [PRESET...]
"""

import sys
import tempfile
import time
from functools import partial

import aoi_gym
import baselines
from aoi_gym.scenario import PRESETS
from baselines.learning import AoIVecEnv, train
from baselines.runner import Runner

WRITTEN = ["index", "max-weight", "optimal", "optimal-wait", "whittle"]
SEEDS = {"paper": 3, "costly": 3, "preemptive": 3}


def run(preset, seed):
    in_env, step = 0.0, AoIVecEnv.step

    def timed_step(self, actions):
        nonlocal in_env
        start = time.process_time()
        result = step(self, actions)
        in_env += time.process_time() - start
        return result

    AoIVecEnv.step = timed_step
    with tempfile.TemporaryDirectory() as folder:
        start = time.process_time()
        agent = train(preset, folder, seed=seed)
        seconds = time.process_time() - start
    AoIVecEnv.step = step
    cost = aoi_gym.evaluate(agent, precision=0.0015).cost
    rivals = [name for name in baselines.names(preset) if name in WRITTEN]
    best, name = min(
        (aoi_gym.evaluate(baselines.make(n, preset), precision=0.0015).cost, n) for n in rivals
    )
    cells = preset, seed, f"{cost:.4g}", f"{best:.4g} ({name})", f"{cost / best - 1:+.1%}"
    print("", *cells, f"{seconds:.0f}", f"{in_env / seconds:.1%}", "", sep=" | ", flush=True)


if __name__ == "__main__":
    jobs, presets = int(sys.argv[1]) if sys.argv[1:] else -1, sys.argv[2:] or PRESETS
    print("| preset | seed | agent | best written | difference | seconds | in the environment |")
    runs = [(preset, seed) for preset in presets for seed in range(SEEDS.get(preset, 1))]
    list(Runner(jobs).run({key: partial(run, *key) for key in runs}))
