"""Cache slow results on disk, keyed by the question and by the code that answered it."""

import hashlib
import json
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

from aoi_gym._support.storage import replacing, write_text

PACKAGE = Path(__file__).parents[1]
"""The folder of ``aoi_gym``."""
_unwritten: dict[Path, str] = {}
"""The answers that could not be written."""


def folder() -> Path:
    """Return the cache's folder: ``AOI_GYM_CACHE_DIR``, or else the user's cache directory."""
    return Path(os.environ.get("AOI_GYM_CACHE_DIR") or platformdirs.user_cache_dir("aoi-gym"))


@cache
def code_digest(*packages: Path) -> str:
    """Return a hash of all the Python files, and the networks' weights, in some folders."""
    kinds = "*.py", "*.npz"
    files = (p for package in packages for kind in kinds for p in sorted(package.rglob(kind)))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


class Memo:
    """The cache entry for the answer to one question, both of which are plain data.

    It belongs to this version of ``aoi_gym``, of NumPy and of the other folders in ``code``.
    """

    def __init__(self, kind: str, question: Any, *code: Path) -> None:
        identity = json.dumps([code_digest(PACKAGE, *code), np.__version__, question])
        self.path = folder() / kind / f"{hashlib.sha256(identity.encode()).hexdigest()[:32]}.json"

    def read(self) -> Any:
        """Return the saved answer, or None if it is missing or damaged."""
        with suppress(OSError, ValueError, TypeError, KeyError):
            saved = json.loads(_unwritten.get(self.path) or self.path.read_bytes())
            if saved["check"] == _check(saved["answer"]):
                return saved["answer"]
        return None

    def write(self, answer: Any) -> None:
        """Save the answer: on disk or, if that fails, in this process's memory."""
        text = json.dumps({"answer": answer, "check": _check(answer)})
        try:
            write_text(self.path, text)
        except OSError:
            _unwritten[self.path] = text

    def read_arrays(self) -> dict[str, np.ndarray] | None:
        """Return the arrays that were saved beside the answer, or None if they are missing or damaged."""
        with suppress(Exception), self.path.with_suffix(".npz").open("rb") as file:
            arrays = dict(np.load(file))  # a zip file checks its own contents
            return {key: a.astype(int) if a.dtype == np.int16 else a for key, a in arrays.items()}
        return None

    def write_arrays(self, arrays: dict[str, Any]) -> None:
        """Save some arrays beside the answer, if the disk allows it."""
        small = {key: _narrowed(array) for key, array in arrays.items()}
        with suppress(OSError), replacing(self.path.with_suffix(".npz")) as scratch:
            np.savez(scratch, **small)

    def answer(self, compute: Callable[[], Any]) -> Any:
        """Return the saved answer. If there is none, first compute and save it."""
        if (answer := self.read()) is None:
            self.write(answer := compute())
        return answer


def _narrowed(array: np.ndarray) -> Any:
    """Return an array of integers as int16 if they fit, to save space, and any other array as it is."""
    fits = array.dtype == int and np.array_equal(array, array.astype(np.int16))
    return array.astype(np.int16) if fits else array


def _check(answer: Any) -> str:
    return hashlib.sha256(json.dumps(answer).encode()).hexdigest()[:16]
