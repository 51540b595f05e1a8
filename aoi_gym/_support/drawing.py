"""The colours, fonts, labels and saving that all figures share. Importing this imports matplotlib."""

import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import font_manager
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from aoi_gym._support.storage import check_free, replacing
from aoi_gym._support.text import printable
from aoi_gym.errors import unknown

COLOURS = (
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00",
    "#56b4e9", "#7f3c8d", "#8c6d31", "#444444", "#999933",
)  # fmt: skip
SUFFIXES = ".png", ".pdf", ".svg", ".jpg", ".jpeg"
_MARKERS, _DASHES = "osD^v<>ph*", ["-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1))]
_FONT = "DejaVu Sans"


@cache
def _font_for(character: str) -> str | None:
    """Return the name of an installed font that has the character, or None."""
    fonts = font_manager.fontManager.ttflist
    for font in sorted(fonts, key=lambda font: (font.name != _FONT, font.name)):
        usable = font.style == "normal" and not re.search("Last ?Resort|Emoji", font.name)
        if usable and font_manager.get_font(font.fname).get_char_index(ord(character)):
            return font.name
    return None


def label(text: str, longest: int = 32) -> str:
    """Shorten a user's text for a figure, and escape any character that no installed font has."""
    text = printable(text if len(text) <= longest else "…" + text[1 - longest :])
    return "".join(c if _font_for(c) else c.encode("unicode_escape").decode() for c in text)


def labels(texts: Sequence[str], longest: int = 32) -> list[str]:
    """Apply ``label`` to each text, but shorten none so far that it reads like another."""
    short = [label(text, longest) for text in texts]
    return [
        label(text, len(text)) if short.count(each) > 1 else each
        for text, each in zip(texts, short, strict=True)
    ]


def use_log_x(axes: Any, values: np.ndarray) -> None:
    """Give the x axis a log scale over some rising values, with plain numbers at its ticks.

    Matplotlib's own labels are TeX, which ``style`` leaves unparsed for the sake of users' text.
    """
    axes.set_xscale("log")
    decades = np.log10(values[-1] / values[0])
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades <= 2 else (1,), numticks=7))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())


@contextmanager
def style(names: Iterable[str] = (), math: bool = False, size: float = 9) -> Iterator[None]:
    """Apply the package's style, with the fonts that ``names`` need. Unless ``math``, a $ is just a $."""
    fonts = {_font_for(character) or _FONT for character in set("".join(names))} - {_FONT}
    settings = {
        "font.family": [_FONT, *sorted(fonts)],
        "font.size": size,
        "text.parse_math": math,
        "text.usetex": False,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "grid.color": "#e6e6e6",
        "legend.framealpha": 0.9,
        "legend.edgecolor": "none",
        "figure.constrained_layout.use": True,
        "pdf.fonttype": 42,
        "svg.fonttype": "none",
    }
    with mpl.rc_context(settings):  # type: ignore[arg-type]
        yield


def check_picture(path: Path, overwrite: bool, suffixes: tuple[str, ...] = SUFFIXES) -> None:
    """Refuse, before any work is done, a file that could not or should not be written."""
    if path.suffix.lower() not in suffixes:
        raise unknown("picture format", path.suffix, suffixes)
    check_free(path, overwrite)


def save(figure: Figure, path: Path, dpi: int = 200) -> None:
    """Write a figure to a file atomically."""
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=dpi)


def pixels(figure: Figure) -> np.ndarray:
    """Render a figure, and return its (height, width, 3) RGB bytes."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3].copy()


def line_look(number: int) -> dict[str, Any]:
    """Return the style of the line with this number. Dashes and markers tell lines apart in grey."""
    line = {"color": COLOURS[number % 10], "linestyle": _DASHES[number % 5], "linewidth": 1}
    marker = {"marker": _MARKERS[number % 10], "markersize": 4, "markerfacecolor": "none"}
    return line | marker | {"markeredgewidth": 0.8}


def as_png(figure: Figure) -> bytes:
    """Return a figure as the bytes of a PNG file."""
    figure.savefig(data := io.BytesIO(), format="png", dpi=150)
    return data.getvalue()


@dataclass(frozen=True)
class Shown:
    """A ``figure`` that shows itself in a notebook, whatever matplotlib's backend."""

    figure: Figure
    png: bytes = field(repr=False)

    def _repr_png_(self) -> bytes:
        return self.png
