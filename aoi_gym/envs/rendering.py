"""The three render modes."""

import sys
from importlib import import_module

import numpy as np

from aoi_gym.engine.state import IDLING, SENDING
from aoi_gym.envs.recording import Recorder, Timeline
from aoi_gym.text import printable

SPAN = 8
"""How much time a frame shows, in time scales."""
_COLUMNS, _ROWS = 60, 20
_BARS = "▁▂▃▄▅▆▇█"
_shown: set[str] = set()


def render(recorder: Recorder, row: int, mode: str, fps: float) -> np.ndarray | str | None:
    scenario = recorder.simulator.scenario
    span = min(SPAN * scenario.time_scale, recorder.simulator.horizon)
    timeline = recorder.timeline(row, span)
    now = timeline.times[-1]
    start, title = max(0, now - span), f"time {now:.5g}"
    if now:
        title += f", cost so far {timeline.steps['cost'][-1] / now:.4g}"
    if mode == "ansi":
        return f"{title}\n{_as_text(timeline, start, span)}"

    from matplotlib.figure import Figure

    from aoi_gym import drawing
    from aoi_gym.envs.picture import draw

    with drawing.style(scenario.names):
        figure = Figure(dpi=100)
        draw(figure, {title: timeline}, start, start + span)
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


def _show_in_notebook(frame: np.ndarray, recorder: Recorder) -> None:
    """Each cell that renders gets one picture, which its later frames replace."""
    from PIL import Image

    ipython = sys.modules["IPython"]
    place = f"{_window(recorder)} {ipython.get_ipython().execution_count}"
    display = import_module("IPython.display")
    show = display.update_display if place in _shown else display.display
    show(Image.fromarray(frame), display_id=place)
    _shown.add(place)


def close_window(recorder: Recorder) -> None:
    from matplotlib import pyplot

    pyplot.close(_window(recorder))


def _window(recorder: Recorder) -> str:
    return f"aoi-gym {id(recorder):x}"


def _as_text(timeline: Timeline, start: float, span: float) -> str:
    def strip(*layers: tuple[np.ndarray, str]) -> str:
        cells = np.full(_COLUMNS, " ")
        for times, symbol in layers:
            places = (times[times >= start] - start) / span * _COLUMNS
            cells[np.minimum(places.astype(int), _COLUMNS - 1)] = symbol
        return "".join(cells)

    instants = start + span * (np.arange(_COLUMNS) + 0.5) / _COLUMNS
    instants = instants[instants < timeline.times[-1]]
    during = np.maximum(np.searchsorted(timeline.times, instants, side="right") - 1, 0)
    ages = instants[:, None] - timeline.delivered[during]
    heights = np.clip(ages / ages.max(initial=1e-300) * len(_BARS), 0, len(_BARS) - 1).astype(int)
    lines = []
    for index, name in enumerate(timeline.scenario.names[:_ROWS]):
        delivered = np.unique(timeline.delivered[:, index])
        bars = "".join(_BARS[height] for height in heights[:, index])
        packets = strip(
            (timeline.discarded[index], "x"), (timeline.kept[index], "|"), (delivered[1:], "o")
        )
        age = timeline.times[-1] - delivered[-1]
        lines += [f"{bars:{_COLUMNS}} {printable(name)}, age {age:.4g}", packets]
    activity = timeline.steps["activity"][1:][during] * (instants >= timeline.spells[0][during])
    channel = "".join({SENDING: "=", IDLING: "-"}.get(each, " ") for each in activity)
    key = "| generated, x discarded, o delivered, = sending, - idling"
    return "\n".join([*lines, f"{channel:{_COLUMNS}} channel", key])
