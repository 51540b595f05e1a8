"""Small steps from a grammar of what students write, each run compiled and as plain Python.

Usage: python benchmarks/both_ways.py [COUNT]

A step *differs silently* if both ways run and give other numbers, or only the plain one is refused.
"""

import io
import sys
import tempfile
from collections import Counter
from contextlib import redirect_stderr
from functools import partial
from pathlib import Path

import numpy as np

import aoi_gym
from baselines.runner import Runner

FILE = """\
import math
from dataclasses import dataclass

import numpy as np
from gymnasium import spaces

from aoi_gym import System
from aoi_gym.systems import Age, Choice, Count, Real


def squash(x):
    return x / (1 + abs(x))


@dataclass
class Mine(System):
    compiled: bool
    k: object = {k}
    p: object = {p}
    w: object = None
    table: object = None

    def state(self):
        ages = {{"age": Age(3, start=[1, 2, 3]), "wait": Age(), "last": Age(3)}}
        return ages | {{"left": Count(9, start=4), "queue": Count(9, 3), "x": Real(3), "at": Choice(3)}}

    def actions(self):
        return spaces.Discrete(3)

    def grow(self, state):
        state.age = state.age + 1

    def step(self, state, action, chance):
        cost = 0.0
{body}
        return cost, 1


def make(compiled):
    return Mine(compiled, w={w}, table={table})


compiled, plain = make(True), make(False)
"""
GRAMMAR = {
    "k": ["2", "np.int8(3)", "np.uint8(2)", "np.int32(2)", "np.uint64(3)", "True"],
    "p": ["0.3", "np.float32(0.7)", "np.float16(0.25)", "np.float64(0.5)", "np.longdouble(0.5)"],
    "w": ["[1, 2, 3]", "(0.5, 1.5, 2.0)", "[1, 2.5, 3]", "np.array([100, 120, 7], np.uint8)",
          "np.float32([0.1, 0.2, 0.7])", "np.arange(6)[::2]", "range(1, 4)"],
    "table": ["[[0, 1, 2], [1, 0, 2], [2, 2, 0]]", "np.arange(9.0).reshape(3, 3).T",
              "np.asfortranarray(np.arange(9).reshape(3, 3))"],
    "index": ["action", "0", "-1", "state.at", "(action + 1) % 3", "np.argmax(state.age)"],
    "whole": ["state.wait", "state.left", "action", "self.k", "state.age[{index}]", "3",
              "state.queue[{index}]", "state.age.sum()", "state.age.max()", "({whole} + {whole})",
              "({whole} - {whole})", "{whole} // 2", "({whole} - 7) % 4", "min({whole}, 5)",
              "int({real})", "round({real})", "math.floor({real})", "abs({whole} - 4)",
              "({test} + {test})", "(state.age > 2).sum()", "2 ** (state.left % 4)"],
    "real": ["self.p", "self.w[{index}]", "self.table[state.at, action]", "state.x[{index}]",
             "chance.uniform()", "chance.exponential(2)", "chance.normal()", "state.age.mean()",
             "{whole} / 3", "({real} + {real})", "{real} * {whole}", "squash({real})",
             "2 ** -state.wait", "10 ** -self.k", "2 ** -state.age[{index}]", "0.9 ** state.wait",
             "3 ** (1 - state.left)", "pow(2, -action)", "min(2 ** state.wait, 50)",
             "min(state.wait**12, 99)", "math.sqrt(state.wait)", "np.log1p(state.age[{index}])",
             "math.exp(-state.wait)", "np.sum(self.w * state.age)", "max({real}, {whole})",
             "({real} if {test} else {whole})", "(2.0 ** -state.age).sum()", "{real} % 1.5"],
    "test": ["(action == 1)", "chance.flip(self.p)", "({whole} > 3)", "({real} < 0.5)",
             "({test} and {test})", "(not {test})", "chance.flip(0.001)", "(state.wait % 7 == 0)",
             "np.any(state.queue > 5)"],
    "row": ["state.age[::-1]", "state.age + 1", "np.minimum(state.age + 1, 9)", "np.ones(3)",
            "np.where(state.age > 4, 1, state.age + 1)", "np.roll(state.age, 1)", "1",
            "self.table[:, 1] + 1", "[1, 2, state.wait]", "(2, 1, 1)", "np.sort(state.age)",
            "state.last", "np.array([state.wait, 1, 2])"],
    "line": ["cost += {real}", "cost += {whole}", "cost += {real} * {real}", "state.age += 1",
             "state.age = {row}", "state.last = {row}", "state.age[{index}] = 1", "self.grow(state)",
             "state.wait = 1 if {test} else state.wait + 1", "state.wait += 1",
             "state.left = max(0, min(9, {whole}))", "state.at = action", "state.x = {row}",
             "state.queue[{index}] = min(9, abs({whole}))", "state.x[{index}] = squash({real})",
             "state.x = self.table[:, action]", "state.x = 0.5 * state.x + self.w",
             "state.age, state.last = state.last, state.age", "state.age[1:] = state.age[:-1]",
             "old = state.age\nstate.age = {row}\ncost += (state.age - old).sum()",
             "if {test}:\n    cost += {real}\nelse:\n    state.age[{index}] = 1",
             "for i in range(3):\n    cost += self.w[i] * state.age[i]",
             "state.at = chance.pick([0.2, 0.3, 0.5])", "state.queue[state.age > 3] = 2",
             "cost += sum([a * a for a in state.age])", "cost += self.w[2**action % 3]"],
    # Each of these is a mistake, or means in NumPy what it does not seem to.
    "slip": ["state.left = min(9, state.left + 0.5)", "state.queue[action] = state.left / 2",
             "state.age = state.age * 1.5", "state.age = state.age[:2]", "state.queue[:] = self.p",
             "if {test}:\n    extra = 2.0\ncost += extra", "state.age[1:] += state.age[:-1] % 2",
             "cost += ~(state.wait > 1)", "cost += state.wait * 10**18 % 7",
             "new = state.age + 1\nstate.age = new\nnew[action] = 1", "cost += 1 / state.left"],
}  # fmt: skip


class _Drawn(dict):
    """For ``format_map``: each name stands for a new draw from the grammar."""

    def __init__(self, rng, depth=0):
        self.rng, self.depth = rng, depth

    def __missing__(self, name):
        forms = [form for form in GRAMMAR[name] if self.depth < 3 or "{" not in form]
        form = forms[self.rng.integers(len(forms))]
        return form.format_map(_Drawn(self.rng, self.depth + 1))


def source(number):
    """The file of the system with this number. One in five has a slip."""
    drawn = _Drawn(rng := np.random.default_rng([number, 29]))
    lines = [drawn["line"] for _ in range(rng.integers(2, 6))] + [f"cost += {drawn['real']}"]
    if number % 5 == 4:
        lines.insert(rng.integers(len(lines)), drawn["slip"])
    body = "\n".join(8 * " " + line for line in "\n".join(lines).splitlines())
    return FILE.format(body=body, **{name: drawn[name] for name in ("k", "p", "w", "table")})


def episode(scenario, steps):
    """Each step's cost and observation, for as long as none is refused. The actions come in spells."""
    env, rng, found = aoi_gym.make(scenario, horizon=10**6), np.random.default_rng(0), []
    env.reset(seed=0)
    for action in np.repeat(rng.integers(3, size=steps), rng.geometric(0.2, steps))[:steps]:
        try:
            with np.errstate(all="ignore"):
                observation, reward, *_ = env.step(int(action))
        except aoi_gym.InputError:
            break
        found.append([-reward, *observation])
    return np.array(found).reshape(len(found), 1 + env.observation_space.shape[0])


def run(number, steps=2000):
    """How it ran, and its episodes when it is asked to compile and when it is not."""
    with tempfile.TemporaryDirectory() as folder, redirect_stderr(io.StringIO()) as said:
        path = Path(folder, f"step_{number}.py")
        path.write_text(source(number))
        both = [aoi_gym.load_scenario(f"{path}:{name}") for name in ("compiled", "plain")]
        episodes = [episode(scenario, steps) for scenario in both]
    how = "compiled" if both[0].is_compiled else "plain, as it did not compile"
    if "the plain result is the one" in said.getvalue():
        how = "plain, as the two ways differed"
    return how, *episodes


def study(number, steps=2000):
    how, compiled, plain = run(number, steps)
    is_same = np.allclose(compiled[: len(plain)], plain[: len(compiled)], rtol=1e-6, atol=1e-9)
    if not is_same or len(compiled) > len(plain):
        return how, "DIFFERS SILENTLY"
    if len(compiled) < len(plain):
        return how, "refused only when compiled"
    return how, "the same episode" if len(plain) == steps else "refused at the same step"


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 300
    found = dict(Runner().run({number: partial(study, number) for number in range(count)}))
    for number, (how, result) in sorted(found.items()):
        if result in ("DIFFERS SILENTLY", "refused only when compiled") or how != "compiled":
            print(number, how, result, sep="; ", file=sys.stderr)
    for (how, result), many in sorted(Counter(found.values()).items()):
        print(f"| {how} | {result} | {many} |")
    print(f"{sum(how == 'compiled' for how, _ in found.values()) / count:.1%} ran compiled")
