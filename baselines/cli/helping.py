"""How ``--help`` names the value of an option."""

import re
from typing import Any

from typer.core import TyperCommand

_BY_TYPE = {"int": "N", "float": "X", "path": "FILE"}


def _plain(option: Any, shown: str) -> str:
    """Return an option's flags and a word for its value. ``shown`` is Typer's text, which has its type."""
    flags = ", ".join([*option.opts, *option.secondary_opts])
    if option.is_flag:
        return flags
    value = re.sub(r"--?[\w-]+", "", shown).lower()
    words = (word for kind, word in _BY_TYPE.items() if kind in value)
    return f"{flags} {option.metavar or next(words, 'NAME')}"


class Command(TyperCommand):
    """Shows N for a whole number and X for any other, where Typer would show Python's types."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        arguments, options = [], []
        each: Any
        for each in self.get_params(ctx):
            if not (record := each.get_help_record(ctx)):
                continue
            if each.param_type_name == "argument":
                arguments.append((each.metavar or each.name.upper(), record[1]))
            else:
                options.append((_plain(each, record[0]), record[1]))
        for title, rows in (("Arguments", arguments), ("Options", options)):
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows)
