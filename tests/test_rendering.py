import csv
from pathlib import Path
from xml.etree import ElementTree

import gymnasium as gym
import numpy as np
import pytest
from helpers import ONE_OF_EACH_MODEL, clockwork, play
from PIL import Image

import aoi_gym
import baselines
from aoi_gym import InputError, Marking, load_scenario
from baselines.experiments import watching
from baselines.experiments.formats import as_csv, as_latex, as_markdown

NAMES = ['say "hi"', "$x^$", "[red]a[/b]", "=1+1", "датчик", "_温度"]


@pytest.mark.parametrize("preset", ONE_OF_EACH_MODEL)
def test_frames_change_but_the_episode_does_not(preset):
    env = aoi_gym.make(preset, render_mode="rgb_array")
    env.reset(seed=0)
    first = env.render()
    assert [step[1] for step in play(env, 0, steps=30)] == [
        step[1] for step in play(aoi_gym.make(preset), 0, steps=30)
    ]
    last = env.render()
    assert (last.shape, last.dtype) == (first.shape, np.uint8)
    assert (last != first).any()
    play(text := aoi_gym.make(preset, render_mode="ansi"), 0, steps=30)
    assert "=" in next(line for line in text.render().splitlines() if line.endswith("channel"))


def test_a_timeline_holds_what_happened():
    env = aoi_gym.make(clockwork((1, 0, 1, 0.5)), marking=Marking(least_gap=3), render_mode="ansi")
    env.reset(seed=0)
    for action in (1, 0, 1, 0):
        env.step(action)
    timeline = env.recorder.timeline(0, 10)
    assert timeline.times.tolist() == [0, 3, 3.5, 6, 6.5]
    assert timeline.delivered.ravel().tolist() == [0, 0, 3, 3, 6]
    assert (timeline.kept[0].tolist(), timeline.discarded[0].tolist()) == ([3, 6], [1, 2, 4, 5])


def test_a_lane_renders_as_the_single_environment_in_later_episodes():
    vector, single = (
        make(horizon=20, render_mode="ansi")
        for make in (lambda **k: aoi_gym.make_vec("paper", 2, **k), aoi_gym.make)
    )
    vector.reset(seed=[1, 4]), single.reset(seed=4)
    ended = False
    for action in np.random.default_rng(0).integers(5, size=60):
        single.reset() if ended else single.step(action)
        ended = vector.step([action, action])[3][1]
        assert vector.render()[1] == single.render()


def test_nothing_is_recorded_unless_asked():
    env = aoi_gym.make()
    assert env.recorder is None
    with pytest.raises(InputError, match="render_mode"):
        env.render()


def test_record_video(tmp_path):
    env = gym.wrappers.RecordVideo(
        aoi_gym.make(horizon=8, render_mode="rgb_array"), tmp_path / "video"
    )
    play(env, 0)
    env.close()
    assert next(tmp_path.rglob("*.mp4")).stat().st_size > 1000


def test_watch_makes_a_film(cli):
    cli("watch", "preemptive", "--policy", "th", "--policy", "always-preempt", "--out", "film.gif")
    with Image.open("film.gif") as film:
        assert film.n_frames > 30


def test_users_names_stay_text(cli):
    with Path("log.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(
            [("sensor", "time"), *((name, t) for name in NAMES for t in (0, 2, 7))]
        )
    shown = cli("fit", "log.csv", "--service-mean", 0.1, "--out", "$s^$[b].toml").stdout
    assert all(name in shown for name in NAMES)
    assert sorted(load_scenario("$s^$[b].toml").names) == sorted(NAMES)
    cli("watch", "$s^$[b].toml", "--policy", "th", "--out", "watch.svg")
    assert set(NAMES[:-1]) <= set(ElementTree.parse("watch.svg").getroot().itertext())
    options = "--policy", "th", "--effort", 0.01, "--plot", "costs.svg"
    assert "$s^$[b]" in cli("compare", "$s^$[b].toml", *options).stdout
    assert "$s^$[b]" in ElementTree.parse("costs.svg").getroot().itertext()


def test_tables_escape_text():
    assert as_csv(["a", "b"], [["=1+1", -2.5]]) == "a,b\n'=1+1,-2.5\n"
    assert as_markdown(["a"], [["<b>|$_\n"]]).endswith("| &lt;b&gt;\\|\\$\\_\\\\n |\n")
    assert r"a\_b \& 5\% \textbackslash{}x \\" in as_latex(["a"], [[r"a_b & 5% \x"]])


def test_watch_begins_once_the_batteries_have_drained(tmp_path, monkeypatch):
    drawn = {}
    monkeypatch.setattr(watching, "paint", lambda _, lines, *span: drawn.update(lines))
    watching.watch("harvesting", ["max-weight"], tmp_path / "out.png", duration=3000)
    [title] = drawn
    cost = aoi_gym.evaluate(baselines.make("max-weight", "harvesting"), precision=0.02).cost
    assert float(title.split()[2]) == pytest.approx(cost, rel=0.15)
