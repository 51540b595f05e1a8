"""Render an environment in the modes ``rgb_array``, ``ansi`` and ``human``."""

import sys
from importlib import import_module

import numpy as np

from aoi_gym.envs.recording import Memory

SPAN = 8
"""How much time a frame shows, in updates of a source."""
_shown: set[str] = set()


def render(recorder: Memory, row: int, mode: str, fps: float) -> np.ndarray | str | None:
    """Draw lane ``row``'s recent past. Return its pixels or its text, or show it and return None."""
    scenario = recorder.simulator.scenario
    span = SPAN * scenario.pace
    if scenario.is_mission:  # the whole episode so far
        span = max(scenario.episode_length.time, recorder.simulator.clocks[row])
    span = min(span, recorder.simulator.horizon or np.inf)
    timeline = recorder.timeline(row, span)
    now = timeline.times[-1]
    start, title = max(0, now - span), f"time {now:.5g}"
    if now:
        title += f", cost so far {timeline.cost / (1 if scenario.is_mission else now):.4g}"
    if mode == "ansi":
        return f"{title}\n{timeline.as_text(start, span)}"

    from matplotlib.figure import Figure

    from aoi_gym._support import drawing
    from aoi_gym.envs.painting import paint

    with drawing.style(scenario.names):
        figure = Figure(dpi=100)
        paint(figure, {title: timeline}, start, start + span)
        frame = drawing.pixels(figure)
    if mode == "rgb_array":
        return frame
    if _in_notebook():
        _show_in_notebook(frame, recorder)
        return None

    from matplotlib import pyplot

    window = pyplot.figure(_window(recorder), figsize=figure.get_size_inches(), dpi=100, clear=True)
    window.figimage(frame)
    if window.canvas.required_interactive_framework:  # there is none without a screen
        pyplot.pause(1 / fps)
    return None


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


def _show_in_notebook(frame: np.ndarray, recorder: Memory) -> None:
    """Show a frame. Each cell that renders gets one picture, which its later frames replace."""
    from PIL import Image

    ipython = sys.modules["IPython"]
    place = f"{_window(recorder)} {ipython.get_ipython().execution_count}"
    display = import_module("IPython.display")
    show = display.update_display if place in _shown else display.display
    show(Image.fromarray(frame), display_id=place)
    _shown.add(place)


def close_window(recorder: Memory) -> None:
    """Close the window that the mode ``human`` opened for this recorder."""
    from matplotlib import pyplot

    pyplot.close(_window(recorder))


def _window(recorder: Memory) -> str:
    return f"aoi-gym {id(recorder):x}"
