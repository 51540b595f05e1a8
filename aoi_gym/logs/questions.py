"""What ``fit`` must ask when a log can be read in more than one way."""

import re
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from aoi_gym._support.text import printable
from aoi_gym.errors import InputError
from aoi_gym.logs.options import Reading

_INVITATION = "This command gives a possible answer to each. Correct any that is wrong, and run it:"


class Question(InputError):
    """One doubt. ``answer`` has options that would settle it, so that reading can go on to the next."""

    def __init__(self, message: str, **answer: Any) -> None:
        super().__init__(message)
        self.answer = answer


def _flags(options: Mapping[str, Any]) -> list[str]:
    words = []
    for key, value in options.items():
        flag = "--" + key.replace("_", "-")
        if key == "day_first" and value is False:
            words.append("--month-first")
        elif value is True:
            words.append(flag)
        elif value is not None and value is not False:
            words += [flag, str(value)]
    return words


class Questions(InputError):
    """All the doubts about a log, its first rows, and a command with any ``options`` that settle them."""

    def __init__(
        self, paths: Sequence[Path], asked: list[str], rows: list[str], options: Any
    ) -> None:
        self.out = f"{paths[0].name.partition('.')[0] or 'log'}.toml"
        self.parts = paths, asked, rows, options
        super().__init__(paths, asked, rows, options)

    @property
    def lines(self) -> list[str]:
        paths, asked, rows, options = self.parts
        lines = [f"{paths[0]}: fit needs to know more.", *(f"- {question}" for question in asked)]
        lines += ["It begins:", *(f"  {row[:160]}" for row in rows)]
        if options is not None:
            command = ["aoi-gym", "fit", *map(str, paths), *_flags(options), "--out", self.out]
            lines += [_INVITATION, f"  {shlex.join(command)}"]
        return list(map(printable, lines))

    def __str__(self) -> str:
        paths, _, _, options = self.parts
        lines = list(map(for_python, self.lines))
        if options is not None:
            given = [f"{k}={v!r}" for k, v in options.items() if v != getattr(Reading, k)]
            log = str(paths[0]) if len(paths) == 1 else list(map(str, paths))
            lines[-1] = printable(f"  aoi_gym.fit({', '.join([repr(log), *given])})")
        return "\n".join(lines)


def for_python(message: str) -> str:
    """Return a message with the names of ``fit``'s arguments in place of the command's flags."""
    message = message.replace("This command", "This call")
    message = message.replace("--month-first", "day_first=False")
    return re.sub(r"(?<![\w'-])--([a-z][a-z-]+)", lambda flag: flag[1].replace("-", "_"), message)
