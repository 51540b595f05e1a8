"""What ``fit`` must ask when a log can be read in more than one way."""

import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from aoi_gym.errors import InputError
from aoi_gym.text import printable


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
    """All the doubts about a log, with its first rows and a command that settles them."""

    def __init__(
        self, paths: Sequence[Path], asked: list[str], rows: list[str], options: Mapping[str, Any]
    ) -> None:
        self.out = f"{paths[0].name.partition('.')[0] or 'log'}.toml"
        self.parts = paths, asked, rows, options
        super().__init__(paths, asked, rows, options)

    @property
    def lines(self) -> list[str]:
        paths, asked, rows, options = self.parts
        command = shlex.join(
            ["aoi-gym", "fit", *map(str, paths), *_flags(options), "--out", self.out]
        )
        lines = [
            f"{paths[0]}: fit needs to know more.",
            *(f"- {question}" for question in asked),
            "It begins:",
            *(f"  {row[:160]}" for row in rows),
            "This command gives a possible answer to each. Correct any that is wrong, and run it:",
            f"  {command}",
        ]
        return list(map(printable, lines))

    def __str__(self) -> str:
        return "\n".join(self.lines)
