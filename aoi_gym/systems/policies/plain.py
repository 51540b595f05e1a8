"""Run a policy as plain Python, behind an entry point with the same signature as a compiled one's."""

import ctypes
import io
import math
import sys
from contextlib import redirect_stdout
from typing import Any

import numpy as np

from aoi_gym._jit.powers import PythonsPowers
from aoi_gym.errors import InputError
from aoi_gym.systems.chance import Chance
from aoi_gym.systems.policies.compiled import PolicyCode
from aoi_gym.systems.policies.seen import READ_ONLY, Fields, PlainSeen, places_of
from aoi_gym.systems.runtime.decisions import BAD_ANSWER, PolicyArguments
from aoi_gym.systems.runtime.kernels import FINE, OWN_DRAWS, RAISED
from aoi_gym.systems.runtime.plain import ENTRY_POINT, explain, global_generators
from aoi_gym.systems.runtime.reach import foreign_randomness, place_of


class PlainPart:
    """A policy's code as plain Python. What it raises within a kernel is kept in ``error``."""

    def __init__(
        self,
        code: PolicyCode,
        numbers: dict[str, Any],
        fields: Fields,
        deciding: PolicyArguments,
        is_brief: bool = False,
    ) -> None:
        """Wrap code that is shown these ``fields``. One that ``is_brief`` serves a short check."""
        self.code, self.deciding, self.places = code, deciding, places_of(fields)
        self.system, self.powers = code.owner.read_only(), PythonsPowers(code.reach.functions)
        self.keywords = numbers | (
            {"chance": Chance(deciding.stream, is_brief)} if code.draws else {}
        )
        self.error: BaseException | None = None
        self.calls = 20 * is_brief
        self.entry_point = ENTRY_POINT(self._enter)
        self.address: Any = ctypes.cast(self.entry_point, ctypes.c_void_p).value

    def _part(self) -> Any:
        """Return the record of the part that is deciding, which the position of its random stream tells."""
        return self.deciding.parts[self.deciding.stream["position"][0] >> OWN_DRAWS]

    def _seen(self) -> PlainSeen:
        return PlainSeen(self.deciding.seen[self._part()["first"] :], self.places, self.code.fields)

    def _ask(self) -> Any:
        self.calls += 1
        # Reading the code finds most foreign draws. This finds those inside libraries.
        before = global_generators() if self.calls < 24 or self.calls % 101 == 0 else None
        with self.powers:
            given = self.code.function(self.system, self._seen(), **self.keywords)
        if before and before != global_generators():
            raise foreign_randomness(self.code.title, self.code.place)
        return given

    def _as_numbers(self, given: Any) -> np.ndarray | None:
        """Return an answer as flat numbers, or None if it has another type or shape than it must."""
        try:
            numbers, shape = np.asarray(given), self.code.shape or (1,)
        except ValueError:  # its rows differ in length
            return None
        fits = numbers.size == math.prod(shape) and (numbers.ndim < 2 or numbers.shape == shape)
        return numbers.ravel() if fits and numbers.dtype.kind in "biuf" else None

    def _enter(self, *_arguments: Any) -> int:
        try:
            if (numbers := self._as_numbers(self._ask())) is None:
                return BAD_ANSWER
            self.deciding.answers[self._part()["answer"] :][: numbers.size] = numbers
        except BaseException as error:  # nothing can be raised through a kernel, not even Ctrl-C
            self.error = error
            return RAISED
        return FINE

    def explained(self, error: BaseException) -> BaseException:
        """Return one of the policy's errors as one line that begins with its place."""
        return explain(error, self.code.title, self.code.reach, self.code.place, READ_ONLY)

    def replay(self, part: int, wanted: str, is_valid: Any) -> BaseException:
        """Decide again, on what a part last saw and with the same draws, and return the error that shows.

        Args:
            wanted: what the policy must return, in words.
            is_valid: says whether some flat numbers are that.
        """
        code, lines, profiler = self.code, [], sys.getprofile()

        def note_return(frame: Any, event: str, _value: Any) -> None:
            if event == "return" and frame.f_code is code.function.__code__:
                lines.append(frame.f_lineno)

        self.deciding.stream["position"] = part << OWN_DRAWS
        sys.setprofile(note_return)
        try:
            with (
                redirect_stdout(io.StringIO()),
                np.errstate(divide="raise", invalid="raise", over="ignore"),
            ):
                given = self._ask()
        except Exception as error:
            return self.explained(error)
        finally:
            sys.setprofile(profiler if callable(profiler) else None)
        place, numbers = place_of(code.function.__code__, lines[-1]), self._as_numbers(given)
        if numbers is not None and is_valid(numbers):
            return InputError(
                f"{code.title} ({code.place}) failed when compiled, most likely by dividing by 0, or by a "
                "power that had to be whole. Pass compiled=False to its decorator to look into it"
            )
        with np.printoptions(threshold=8, precision=4):
            given = given.item() if isinstance(given, np.generic) else given
            return InputError(
                f"{code.title} ({place}) returned {given!r:.60} for {self._seen()!r:.120}; it must "
                f"return {wanted}"
            )
