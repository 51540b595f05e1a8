"""Draw the timelines of a built-in model or a user-defined system. Importing this imports matplotlib."""

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure

from aoi_gym.envs import picture, system_picture
from aoi_gym.envs.system_recording import SystemTimeline


def paint(figure: Figure, timelines: Mapping[str, Any], start: float, end: float) -> None:
    """Draw titled timelines of one problem, one above the other, within ``drawing.style``."""
    is_user_defined = isinstance(next(iter(timelines.values())), SystemTimeline)
    (system_picture if is_user_defined else picture).draw(figure, timelines, start, end)
