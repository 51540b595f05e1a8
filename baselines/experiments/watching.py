"""Pictures of several policies on the same arrivals."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from aoi_gym import InputError, Scenario, drawing
from aoi_gym.envs.picture import draw
from aoi_gym.envs.recording import Recorder, Timeline
from aoi_gym.envs.rendering import SPAN
from aoi_gym.envs.vector import AoIVectorEnv
from aoi_gym.scoring.driver import Driver
from aoi_gym.scoring.setting import setting_of
from aoi_gym.storage import replacing
from baselines import catalog
from baselines.loading import blamed_on, load_policy

_FRAMES = 60


def _timeline(policy: Any, scenario: Scenario, duration: float, seed: int) -> Timeline:
    """Lane 0 of a small batch, so that a function of one observation is told from one of many."""
    _, marking, max_wait, wrappers = setting_of(policy, scenario)
    env = AoIVectorEnv(7, scenario, horizon=duration, marking=marking, max_wait=max_wait)
    env.recorder = recorder = Recorder(env.simulator, memory=2**28)
    driver = Driver(policy, env, wrappers, seed)

    def run() -> Timeline:
        driver.reset(seed)
        while len(recorder.steps) != recorder.steps.maxlen:
            if driver.step()[0]:
                return recorder.timeline(0, duration)
        raise InputError(f"{len(recorder.steps):,} steps are too many to draw; shorten --duration")

    return driver.drive(run)


def watch(
    scenario: Scenario,
    specs: Sequence[str],
    out: Path,
    *,
    duration: float | None = None,
    seed: int = 0,
    overwrite: bool = False,
) -> None:
    """Draw policies one above the other, as a picture or, if ``out`` ends in .gif, a film."""
    drawing.check_picture(out, overwrite, (*drawing.SUFFIXES, ".gif"))
    if duration is None:
        duration = scenario.round_up(SPAN * scenario.time_scale)
    usual = [
        name
        for name in (
            "sr",
            "index",
            "zero-wait",
            "optimal-wait",
            *("round-robin", "whittle") * scenario.is_network,
        )
        if name in catalog.names(scenario)
    ]
    timelines = {}
    for spec in specs or usual:
        with blamed_on(spec):
            timeline = _timeline(load_policy(spec, scenario), scenario, duration, seed)
        cost = timeline.steps["cost"][-1] / duration
        timelines[f"{drawing.label(spec, 50)}: cost {cost:.3g} over this stretch"] = timeline
    with drawing.style([*scenario.names, *specs]):
        figure = Figure(dpi=100)
        draw(figure, timelines, 0, duration)
        (_save_film if out.suffix.lower() == ".gif" else partial(drawing.save, dpi=150))(
            figure, out
        )


def _save_film(figure: Figure, out: Path) -> None:
    """Uncover the finished picture from left to right."""
    full = drawing.pixels(figure)
    figure.set_layout_engine("none")
    for axes in figure.axes:
        for artist in (*axes.lines, *axes.collections):
            artist.set_visible(False)
    empty, box = drawing.pixels(figure), figure.axes[0].bbox
    palette = Image.fromarray(full).quantize(128)
    frames = [
        Image.fromarray(np.hstack([full[:, :edge], empty[:, edge:]])).quantize(
            palette=palette, dither=Image.Dither.NONE
        )
        for edge in np.linspace(box.x0, box.x1 + 1, _FRAMES).astype(int)
    ]
    with replacing(out) as scratch:
        pauses = [100] * (_FRAMES - 1) + [3000]
        frames[0].save(scratch, save_all=True, append_images=frames[1:], duration=pauses, loop=0)
