"""Time aoi-gym beside DynaPlex, a general library that also compiles models and policies written in Python.

    pip install dynaplex
    python benchmarks/peer.py [scores] [steps] [first] [solver]

Both sides have one core and take turns. Times are CPU seconds.
"""

import os

os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dynaplex
import numpy as np
import peer_dynaplex
import peer_systems
from dynaplex.gym import VectorEnv

import aoi_gym
import baselines

ROUNDS = 8
PRECISIONS = dict.fromkeys(("drone, 10 sensors", "drone, 50 sensors", "mission"), 5e-4)
PRECISIONS["shared channel"] = 2e-3
PEER_RUNS = {
    "drone, 10 sensors": {"number_of_trajectories": 128, "warmup_time": 300, "horizon": 28_000},
    "drone, 50 sensors": {"number_of_trajectories": 64, "warmup_time": 2500, "horizon": 110_000},
    "mission": {"number_of_trajectories": 50_000},
    "shared channel": {"number_of_trajectories": 128, "warmup_time": 120, "horizon": 16_000},
}
"""Runs that give about those precisions. Each warm-up is about the shortest that ours may have."""


def timed(function, *arguments, **keywords):
    began = time.process_time()
    result = function(*arguments, **keywords)
    return time.process_time() - began, result


def report(what, ours, theirs, more=""):
    print(f"| {what} | {ours:.3g} | {theirs:.3g} | {ours / theirs:.2f} | {more}", flush=True)


def scores():
    """Time a score once all is compiled. Time falls with the square of the interval, and is scaled so."""
    for name, run in PEER_RUNS.items():
        ours, (model, rule) = (
            baselines.make("rule", peer_systems.system(name)),
            peer_dynaplex.system(name),
        )
        aoi_gym.evaluate(ours)
        rows = []
        for seed in range(ROUNDS):
            comparer = dynaplex.PolicyComparer(model, seed=seed, workers=1, **run)
            comparer.assess(rule)  # which compiles
            their_time, theirs = timed(comparer.assess, rule)
            our_time, score = timed(aoi_gym.evaluate, ours, seed=seed, precision=PRECISIONS[name])
            widths = (score.ci95[1] - score.cost) / score.cost, 1.96 * theirs.error / theirs.mean
            rows.append([(our_time, their_time), np.square(widths), (score.cost, theirs.mean)])
        times, variances, costs = np.swapaxes(rows, 0, 1)
        scaled = np.mean(times * variances, axis=0) / PRECISIONS[name] ** 2
        more = "costs {:.5g} and {:.5g}, precisions {:.1e} and {:.1e}"
        report(name, *scaled, more.format(*costs.mean(axis=0), *variances.mean(axis=0) ** 0.5))


def steps():
    """Time a vector environment of 1,024 lanes under random actions, in nanoseconds for each step."""
    for name in ("drone, 10 sensors", "drone, 50 sensors"):
        model, _ = peer_dynaplex.system(name)
        theirs = VectorEnv(model, features=peer_dynaplex.DroneFeatures, num_envs=1024, workers=1)
        envs = aoi_gym.make_vec(peer_systems.system(name), 1024), theirs
        actions = np.random.default_rng(0).integers(model.num_actions, size=(200, 1024))
        for env in envs:
            env.reset(seed=0)
        times = [
            [timed(lambda e=env, a=actions: [e.step(each)[1] for each in a])[0] for env in envs]
            for _ in range(ROUNDS)
        ]
        report(f"ns a step, {name}", *np.median(times, axis=0) / actions.size * 1e9)


FIRST_SCORES = (
    "import aoi_gym, baselines, peer_systems\n"
    "aoi_gym.evaluate(baselines.make('rule', peer_systems.system('drone')))",
    "import dynaplex, peer_dynaplex\nmodel, rule = peer_dynaplex.system('drone')\n"
    "dynaplex.PolicyComparer(model, number_of_trajectories=128, workers=1).assess(rule)",
)


def in_new_process(code, **environment):
    def spent():
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    began, folder = spent(), Path(__file__).parent
    subprocess.run(
        [sys.executable, "-c", code], cwd=folder, env=os.environ | environment, check=True
    )
    return spent() - began


def first():
    """Time a new process up to its first score: with empty caches, after an edit, and with full caches."""
    edited = (
        "import peer_systems\npeer_systems.Drone.edited = 1\n"  # any change recompiles the step
    )
    with tempfile.TemporaryDirectory() as folder:
        caches = {"NUMBA_CACHE_DIR": folder, "AOI_GYM_CACHE_DIR": folder}
        for what, before in (("the very first", ""), ("after an edit", edited), ("again", "")):
            ours = in_new_process(before + FIRST_SCORES[0], **caches)
            report(f"a first score, {what}", ours, in_new_process(FIRST_SCORES[1]))


def solver():
    """Time the exact solver, once compiled."""
    rows = []
    for _ in range(2):  # the first round compiles
        with tempfile.TemporaryDirectory() as folder:
            os.environ["AOI_GYM_CACHE_DIR"] = folder
            system = peer_systems.system("solver")
            system.round = len(rows) * 1.0  # so that no result is remembered
            ours = timed(lambda system=system: aoi_gym.oracle.causal_optimum(system).cost)
        theirs = timed(lambda: dynaplex.ExactSolver(peer_dynaplex.system("solver")[0]).solve().cost)
        rows.append([ours, theirs])
    times, costs = np.transpose(rows[-1])
    report("the exact solver", *times, "costs {:.7g} and {:.7g}".format(*costs))


if __name__ == "__main__":
    print("| what | aoi-gym | DynaPlex | ratio |")
    for part in sys.argv[1:] or ["scores", "steps", "first", "solver"]:
        globals()[part]()
