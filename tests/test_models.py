"""Declared layouts, models from outside the package, and the compiler's cache."""

import dataclasses
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from helpers import ONE_OF_EACH_MODEL, ROOT, play

import aoi_gym
import baselines
from aoi_gym import InputError
from aoi_gym._jit.compiler import compile_for
from aoi_gym.models import Model
from aoi_gym.models.nonpreemptive import NonPreemptive
from aoi_gym.scenario.system import MODELS
from baselines.policies.heuristics import index


@pytest.mark.slow
def test_a_model_from_outside_runs_and_inherits_no_bound(tmp_path):
    """Each source is sent every 6, and its packet is 3 old on delivery: the mean age is 6."""
    script = shutil.copy(ROOT / "examples/setup_time.py", tmp_path)
    result = subprocess.run([sys.executable, script], capture_output=True, text=True, cwd=tmp_path)
    assert result.stdout.splitlines() == ["a transmission takes 3", "cost 6.00", "bounds {}"]


def test_a_model_cannot_take_anothers_name():
    class Impostor(Model):
        name, env_id = "slotted", "Mine-v0"

    with pytest.raises(InputError, match="choose another"):
        aoi_gym.register_model(Impostor())


@pytest.mark.parametrize("preset", ONE_OF_EACH_MODEL)
def test_a_layout_reads_alike_with_a_scenario_an_environment_or_neither(preset):
    env = aoi_gym.make(preset)
    observations = np.array([step[0] for step in play(env, 0, steps=20)])
    vector = aoi_gym.make_vec(preset, 2, vectorization_mode="sync")
    for whose in (preset, env, vector):
        for ours, plain in zip(
            aoi_gym.features(observations, whose), aoi_gym.features(observations), strict=True
        ):
            assert np.array_equal(ours, plain)
        assert np.array_equal(
            aoi_gym.action_masks(observations, whose), aoi_gym.action_masks(observations)
        )
    with pytest.raises(InputError, match="of size 40"):
        aoi_gym.features(observations, "symmetric-10")


def test_index_is_tuned_once(monkeypatch):
    first = baselines.make("index", "slotted-pair")
    monkeypatch.delattr(index, "search")
    assert baselines.make("index", "slotted-pair").knobs == first.knobs


@pytest.mark.slow
def test_compiling_is_announced_once_and_a_damaged_cache_is_rebuilt(tmp_path):
    code = """if 1:
        from aoi_gym.engine.sampling import sample
        from aoi_gym.scenario import Uniform
        print(sample(Uniform(1, 2), 3, 0))
    """

    def run():
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        result = subprocess.run(
            [sys.executable, "-c", code], capture_output=True, text=True, env=env
        )
        assert result.returncode == 0, result.stderr
        return result.stdout, result.stderr.count("Compiling")

    draws, notices = run()
    assert notices == 1
    for pattern in ("_fill_order*.nbc", "_draw_stream*.nbi"):
        next(tmp_path.rglob(f"*{pattern}")).write_bytes(b"")
    assert run() == (draws, 1)
    assert run() == (draws, 0)


def test_a_helper_can_be_called_from_python():
    @aoi_gym.engine.inlined
    def twice(number):
        return 2 * number

    assert twice(4) == 8


def test_a_kernel_with_a_helper_from_outside_checks_its_indices():
    @aoi_gym.engine.inlined
    def slip(array):
        array[len(array)] = 1

    def call(array):
        step(array)  # noqa: F821

    memory = np.zeros(4)
    with pytest.raises(IndexError):
        compile_for(call, (memory[:2],), step=slip)(memory[:2])
    assert not memory.any()


def test_a_cached_bound_does_not_survive_a_change_to_an_outside_model(monkeypatch):
    def bound_with(factor):
        class Mine(NonPreemptive):
            name, preset = "mine", None

            def bounds(self, scenario):
                return ("paper",)

            def delay(self, scenario):
                return factor * scenario.mean_service

        monkeypatch.setitem(MODELS, "mine", Mine())
        return aoi_gym.lower_bound(
            dataclasses.replace(aoi_gym.load_scenario("paper"), model="mine")
        )

    assert bound_with(3) > bound_with(1) == pytest.approx(16.8449, abs=1e-3)
