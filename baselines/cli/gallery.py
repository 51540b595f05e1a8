"""The command ``copy``."""

from pathlib import Path
from typing import Annotated

import typer

from baselines.cli.common import Force, say, working


def copy(
    system: Annotated[str, typer.Argument(help="A system of the gallery, such as drone.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The .py file to write.", show_default="my_SYSTEM.py"),
    ] = None,
    force: Force = False,
) -> None:
    """Copy the source of a gallery system, to edit and run as your own."""
    with working():
        from aoi_gym import InputError
        from aoi_gym._support.storage import check_free, write_text
        from aoi_gym.gallery import source_of

        source, name = source_of(system)
        out = out or Path(f"my_{name}.py")
        if out.suffix != ".py":
            raise InputError(f"--out must end in .py, as in my_{name}.py")
        check_free(out, force)
        write_text(out, source)
    print(out)
    say(f"Edit it, and run: aoi-gym compare {out}:{name}")
