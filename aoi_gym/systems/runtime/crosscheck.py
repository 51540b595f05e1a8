"""Differential testing: check that a system does the same compiled and as plain Python, on the same draws.

Plain Python says what the code means. This is a test on some states, and no proof for the others.
"""

import io
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import redirect_stdout
from typing import NamedTuple

import numpy as np
from numba import NumbaError

from aoi_gym._support.cache import Memo
from aoi_gym.systems.chance import RANDOM_STREAM
from aoi_gym.systems.fields import Age
from aoi_gym.systems.member import MASKS
from aoi_gym.systems.runtime.compiled import CompiledMember
from aoi_gym.systems.runtime.kernels import MASK, START, STEP
from aoi_gym.systems.runtime.plain import ENTRY_POINT, PlainMember

BIASES = 0.0, 0.5, 0.1, 0.9
"""The sampling of the walks: unbiased, and with every flip at this probability, to meet rare events."""
FULL_WORK, LIGHT_WORK = 12_000, 160
"""About how many numbers of the state a check compares. A full one takes a tenth of a second."""
FULL_CHECKS = 3
"""The full checks of one class's code in a process. Further parameters, as in a sweep, get light ones."""
TOLERANCE = 1e-9
"""Sums in another order differ by less than this share."""
_full_checks: Counter[str] = Counter()


class _Case(NamedTuple):
    """One call of a system's code."""

    mode: int
    row: np.ndarray
    action: np.ndarray
    key: int
    bias: float
    is_reached: bool = True  # if not, its ages were made up, and it is no slip to fail there


class _Result(NamedTuple):
    row: np.ndarray
    numbers: np.ndarray | None  # the state and then the outcome; None if the call failed


class TwoWays:
    """One member's compiled code beside its plain code."""

    def __init__(self, compiled: CompiledMember) -> None:
        self.member, self.compiled = compiled.member, compiled
        self.stream, self.rng = np.zeros(1, RANDOM_STREAM), np.random.default_rng(0)
        self.plain = PlainMember(self.member, self.stream, is_brief=True)
        self.columns = self.member.columns
        self.row = np.zeros(self.member.width, np.int64)
        self.action = np.zeros(self.member.actions.size, self.member.actions.dtype)
        self.outcome = np.zeros(self.member.outcome_size)
        arrays = compiled.block, self.row, self.action, self.stream, self.outcome
        self.places = [array.ctypes.data for array in arrays]
        self.calls = {True: ENTRY_POINT(compiled.address), False: self.plain.entry_point}

    def _call(self, case: _Case, is_compiled: bool) -> bool:
        """Run a case on ``self.row``, and return whether it raised nothing."""
        self.row[:], self.action[:], self.outcome[:] = case.row, case.action, 0
        self.stream["key"], self.stream["position"], self.stream["bias"] = case.key, 0, case.bias
        return not self.calls[is_compiled](case.mode, *self.places)

    def _result(self, case: _Case, is_compiled: bool) -> _Result:
        is_fine, columns = self._call(case, is_compiled), self.columns
        values = np.where(columns["real"], self.row.view(float), self.row)
        is_fine &= bool(((columns["low"] <= values) & (values <= columns["high"])).all())
        outcome = self.outcome.copy()
        if case.mode != STEP:  # it has only tallies
            outcome[: 2 + self.member.agents] = outcome[outcome.size - self.member.is_mission :] = 0
        if agents := self.member.agents:  # their own costs are NaN where the step gives none
            outcome[2 : 2 + agents] = np.nan_to_num(outcome[2 : 2 + agents])
        is_fine &= bool(np.isfinite(outcome).all())
        return _Result(self.row.copy(), np.concatenate([values, outcome]) if is_fine else None)

    def some_action(self, row: np.ndarray) -> np.ndarray:
        """Draw a random action among those that the row's masks allow."""
        member = self.member
        masks = row[member.columns_of(MASKS)].reshape(1, -1) if MASKS in member.fields else None
        return member.actions.sample(self.rng, 1, masks).ravel()

    def _key(self) -> int:
        return int(self.rng.integers(2**62))

    def _walk(self, bias: float, is_stubborn: bool, compared: int) -> Iterator[_Case]:
        """Yield some steps of an episode: all the first ones, and then ever fewer, as ages and counts grow.

        Its actions are random. A stubborn walk keeps to one for long spells.
        """
        case = _Case(START, self.columns["start"], self.action.copy(), self._key(), bias)
        yield case
        chosen = {*range(compared // 2), *np.geomspace(1, 8 * compared, compared).astype(int)}
        has_masks = MASKS in self.member.fields
        actions = self.member.actions.sample(self.rng, 8 * compared + 1)
        for step in range(8 * compared + 1):
            if not self._call(case, is_compiled=True):
                return
            if case.mode == STEP and self.member.is_mission and self.outcome[-1]:
                case = case._replace(mode=START, row=self.columns["start"], key=case.key + 1)
                continue
            row, spell = self.row.copy(), step.bit_length() // 3 if is_stubborn else step
            action = self.some_action(row) if has_masks else actions[spell].ravel()
            case = _Case(STEP, row, action, case.key + 1, bias)
            if step in chosen:
                yield case._replace(action=self.some_action(row)) if is_stubborn else case

    def _aged(self, case: _Case) -> _Case:
        """Return a case with some ages far higher, as a policy that neglects them would have them."""
        values = np.where(self.columns["real"], case.row.view(float), case.row)
        for name, field in self.member.fields.items():
            if isinstance(field, Age):
                rises = np.floor(10 ** self.rng.uniform(0, 4, field.size))
                columns = self.member.columns_of(name).ravel()
                values[columns] += rises * (self.rng.random(field.size) < 0.5)
        values = np.minimum(values, self.columns["high"])
        row = np.where(self.columns["real"], values.view(np.int64), case.row)
        row[self.columns["real"] == 0] = values[self.columns["real"] == 0]
        self._call(case._replace(mode=MASK, row=row), is_compiled=True)
        row = self.row.copy()
        return _Case(STEP, row, self.some_action(row), self._key(), case.bias, is_reached=False)

    def varied_cases(self, work: int) -> Iterator[_Case]:
        """Yield cases from random walks under each bias, with about ``work`` numbers to compare."""
        compared = int(np.clip(work // (8 * self.member.width), 2, work // 80))
        for bias in BIASES:
            for is_stubborn in (False, True):
                for number, case in enumerate(self._walk(bias, is_stubborn, compared)):
                    yield case
                    if case.mode == STEP and number % 8 == 1:
                        yield self._aged(case)

    def cases_from(self, rows: np.ndarray) -> Iterator[_Case]:
        """Yield a step from each row under a random action, with unbiased and with biased sampling."""
        for row in rows:
            for bias in BIASES[:2]:
                yield _Case(STEP, row, self.some_action(row), self._key(), bias)

    def _place(self, case: _Case) -> str:
        if case.mode == START:
            return "start"
        self.plain.load(case.row)
        action = case.action.reshape(self.member.actions.shape)
        with np.printoptions(threshold=8, precision=4):
            return f"step, from {self.plain.state!r:.200} with the action {action},"

    def _name_of(self, number: int) -> str:
        if number >= self.member.width:
            place = number - self.member.width
            if self.member.is_mission and place == self.outcome.size - 1:
                return "is_over"
            if place >= 2 + self.member.agents:
                return f"state.{self.member.tally_name(place - 2 - self.member.agents)}"
            return ("the cost", "the duration")[place] if place < 2 else f"agent {place - 2}'s cost"
        name = self.member.column_name(number)[0]
        return "a mask" if name.startswith(MASKS) else f"state.{name}"

    def _failure(self, case: _Case, compiled: _Result) -> str:
        """Describe a case in which just one version failed, or return "" if that tells nothing."""
        if not case.is_reached:
            return ""
        if compiled.numbers is None:
            return "fails when compiled, and not in plain Python"
        # Compiled floats overflow to infinity, and a function of Numba's takes no plain state.
        if isinstance(self.plain.error, OverflowError | NumbaError):
            return ""
        why = f" ({self.plain.explained()})" if self.plain.error else ""
        return f"fails in plain Python{why}, and not when compiled"

    def difference(self, cases: Iterator[_Case]) -> str:
        """Describe the first difference that the cases show, or return "" if there is none."""
        pairs = []
        with redirect_stdout(io.StringIO()), np.errstate(all="ignore"):
            for case in cases:
                compiled, self.plain.error = self._result(case, True), None
                # Compiled code raises on dividing by 0, where NumPy does so only if it is told to.
                with np.errstate(divide="raise" if compiled.numbers is None else "ignore"):
                    plain = self._result(case, False)
                self.plain.raise_if_stopped()
                if compiled.numbers is not None and plain.numbers is not None:
                    pairs.append((case, compiled.numbers, plain.numbers))
                elif compiled.numbers is not plain.numbers and (
                    how := self._failure(case, compiled)
                ):
                    return f"its {self._place(case)} {how}"
        return self._unequal(pairs) if pairs else ""

    def _unequal(self, pairs: Sequence[tuple[_Case, np.ndarray, np.ndarray]]) -> str:
        cases, compiled, plain = zip(*pairs, strict=True)
        sizes = np.maximum(np.abs(compiled), np.abs(plain))
        # A difference of two sums may be all rounding, so a number's usual size counts too.
        usual = np.ma.median(np.ma.masked_equal(sizes, 0), axis=0).filled(0)
        is_real = np.append(self.columns["real"], np.ones(self.outcome.size))
        differs = np.abs(np.subtract(compiled, plain)) > TOLERANCE * is_real * (sizes + usual)
        if not differs.any():
            return ""
        k, number = np.argwhere(differs)[0]
        return (
            f"its {self._place(cases[k])} makes {self._name_of(number)} "
            f"{compiled[k][number]:.10g} when compiled, and {plain[k][number]:.10g} in plain Python"
        )


def first_difference(compiled: CompiledMember) -> str:
    """Describe how a member's two versions differ on varied states, or return "" if they agree.

    A full check's result is cached on disk.
    """
    is_full = _full_checks[compiled.identity] < FULL_CHECKS
    _full_checks[compiled.identity] += 1

    def check() -> str:
        both = TwoWays(compiled)
        return both.difference(both.varied_cases(FULL_WORK if is_full else LIGHT_WORK))

    if not is_full:
        return check()
    return Memo("checks", [compiled.identity, compiled.member.fingerprint]).answer(check)


def difference_in(compiled: CompiledMember, rows: np.ndarray, among: int = 1) -> str:
    """Describe how the two versions differ in steps from a member's (K, W) rows, or return "".

    It tries random rows, and the most extreme ones. The work is shared ``among`` some members.
    """
    both = TwoWays(compiled)
    count = int(max(2, min(600 // compiled.member.width, 100) // among))
    extremes = np.unique(rows.argmax(axis=0))[:count]
    chosen = np.append(extremes, both.rng.permutation(len(rows))[:count])
    return both.difference(both.cases_from(rows[chosen]))
