"""Keeping slow results on disk, under the question and the code that answered it."""

import hashlib
import json
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import platformdirs

from aoi_gym.storage import write_text

_HERE = Path(__file__).parent
_in_memory: dict[Path, Any] = {}
"""The answers that could not be written."""


def folder() -> Path:
    return Path(os.environ.get("AOI_GYM_CACHE_DIR") or platformdirs.user_cache_dir("aoi-gym"))


@cache
def code_digest(*packages: Path) -> str:
    """Of all the Python files in some folders."""
    files = (path for package in packages for path in sorted(package.rglob("*.py")))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def remembered(kind: str, question: Any, compute: Callable[[], Any], *code: Path) -> Any:
    """What ``compute`` returns, as JSON would give it back. It runs once for each question.

    An answer is kept only for this version of ``aoi_gym`` and of the other folders in ``code``.
    One that is damaged is simply computed again.
    """
    key = hashlib.sha256(json.dumps([code_digest(_HERE, *code), question]).encode()).hexdigest()
    path = folder() / kind / f"{key[:32]}.json"
    if path in _in_memory:
        return _in_memory[path]
    with suppress(OSError, ValueError, TypeError, KeyError):
        saved = json.loads(path.read_bytes())
        if saved["check"] == _check(saved["answer"]):
            return saved["answer"]
    answer = json.loads(json.dumps(compute()))
    try:
        write_text(path, json.dumps({"answer": answer, "check": _check(answer)}))
    except OSError:
        _in_memory[path] = answer
    return answer


def _check(answer: Any) -> str:
    return hashlib.sha256(json.dumps(answer).encode()).hexdigest()[:16]
