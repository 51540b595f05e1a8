"""The layout of an observation: how it is written, and the named views that read it."""

from typing import Any, NamedTuple

import numpy as np

from aoi_gym.engine.arrivals import arrive, kept
from aoi_gym.engine.compiler import inlined
from aoi_gym.engine.intrinsics import transpose_tile
from aoi_gym.engine.state import (
    ACTIVITY,
    BEGAN,
    DELIVERED,
    DONE,
    ELAPSED,
    FREE,
    GENERATED,
    IDLING,
    NOW,
    OWNER,
    PACKET,
    SENDING,
    UPCOMING,
    WEIGHTED_AGE,
)
from aoi_gym.errors import InputError

# Rows of N numbers, then numbers about the channel. The length, modulo 4, tells the layout.
_ROWS = ("age", "gain", "since_packet", "since_start")
_PREEMPTIVE_ROWS = (*_ROWS, "sending_gain", "idling", "suspended_gain", "suspended_elapsed")
_LAYOUTS = ((_ROWS, ()), (_ROWS, ("failed",)), (_PREEMPTIVE_ROWS, ("busy", "elapsed")))
PLAIN, SLOTTED, PREEMPTIVE = range(3)


class Features(NamedTuple):
    """Named views of an observation. Times are in units of ``scenario.time_scale``.

    Per-source views have shape (..., N), and those of the channel (...). What a model lacks is None.

    Attributes:
        age: the age at the monitor.
        gain: how far the age would fall if the newest kept packet were delivered; 0 if not fresh.
        since_packet: the time since the last packet was generated, kept or not.
        since_start: the time since the last transmission began.
        failed: in slots, 1 if the previous slot held a failed attempt.
        sending_gain: the gain of the packet on the channel; 0 for every other source.
        idling: 1 for the source whose idle spell is under way.
        suspended_gain: the gain of the suspended packet; 0 with none.
        suspended_elapsed: the service that the suspended packet has had.
        busy: 1 while a transmission or an idle spell is under way.
        elapsed: the channel time that it has had.
    """

    age: np.ndarray
    gain: np.ndarray
    since_packet: np.ndarray
    since_start: np.ndarray
    failed: Any = None
    sending_gain: Any = None
    idling: Any = None
    suspended_gain: Any = None
    suspended_elapsed: Any = None
    busy: Any = None
    elapsed: Any = None


def observation_size(layout: int, count: int) -> int:
    rows, scalars = _LAYOUTS[layout]
    return len(rows) * count + len(scalars)


def features(observation: np.ndarray) -> Features:
    """Named views of one observation or a batch, from any of the environments."""
    observation = np.asarray(observation)
    size = observation.shape[-1] if observation.ndim else 0
    rows, scalars = _LAYOUTS[size % 4 % 3]
    count = size // len(rows)
    if not count or size != len(rows) * count + len(scalars):
        raise InputError(f"no environment has observations of shape {observation.shape}")
    views = {name: observation[..., k * count : (k + 1) * count] for k, name in enumerate(rows)}
    views |= {name: observation[..., k - len(scalars)] for k, name in enumerate(scalars)}
    return Features(**views)


def action_masks(observation: np.ndarray) -> np.ndarray:
    """The useful discrete actions for one observation or a batch."""
    return useful_actions(features(observation))


def useful_actions(seen: Features) -> np.ndarray:
    parts = [seen.gain > 0, np.ones((*seen.gain.shape[:-1], 1), bool)]
    if seen.busy is not None:
        parts += [seen.suspended_gain > 0, seen.busy[..., None] > 0]
    return np.concatenate(parts, axis=-1)


@inlined
def _observe_source(state: Any, index: int) -> None:
    count, unit, columns = state.parameters.size, state.settings[0].per_scale, state.columns
    weight, stamps, lanes = state.parameters[index].weight, state.stamps, state.lanes
    newest, upcoming = kept(state, index)
    for row in range(len(state.sources)):
        lanes[WEIGHTED_AGE, row] += weight * (lanes[NOW, row] - stamps[DELIVERED, index, row])
        lanes[UPCOMING, row] = min(lanes[UPCOMING, row], upcoming[row])
    for row in range(len(state.sources)):
        now, delivered = lanes[NOW, row], stamps[DELIVERED, index, row]
        columns[index, row] = max(0.0, now - delivered) * unit
        columns[count + index, row] = (newest[row] - delivered) * unit
        columns[2 * count + index, row] = max(0.0, now - stamps[GENERATED, index, row]) * unit
        columns[3 * count + index, row] = (now - stamps[BEGAN, index, row]) * unit


@inlined
def _transpose(columns: np.ndarray, out: np.ndarray) -> None:
    tiled = len(out) // 16 * 16
    for first in range(0, tiled, 16):  # a cache line of each column at a time
        for column in range(0, len(columns), 4):
            for row in range(0, 16, 4):
                transpose_tile(columns, out, column, first + row)
    for row in range(tiled, len(out)):
        for column in range(len(columns)):
            out[row, column] = columns[column, row]


@inlined
def _observe_channel(state: Any, row: int, out: np.ndarray) -> None:
    lanes, count, unit = state.lanes, state.parameters.size, state.settings[0].per_scale
    activity = FREE if lanes[DONE, row] else lanes[ACTIVITY, row]
    if out.size % 4 == SLOTTED:
        out[4 * count] = activity == SENDING
        return
    for index in range(count):
        source, delivered = state.sources[row, index], state.stamps[DELIVERED, index, row]
        owns, held = index == lanes[OWNER, row], source.held_packet > delivered
        sending = owns and activity == SENDING
        out[4 * count + index] = (lanes[PACKET, row] - delivered) * unit if sending else 0
        out[5 * count + index] = owns and activity == IDLING
        out[6 * count + index] = (source.held_packet - delivered) * unit if held else 0
        out[7 * count + index] = source.held_elapsed * unit if held else 0
    out[8 * count] = activity != FREE
    out[8 * count + 1] = lanes[ELAPSED, row] * unit if activity != FREE else 0


@inlined
def observe(state: Any, out: np.ndarray) -> None:
    """Let packets arrive up to now, and write the (L, F) observations."""
    for row in range(len(out)):
        state.lanes[WEIGHTED_AGE, row], state.lanes[UPCOMING, row] = 0.0, np.inf
    if not state.settings[0].at_will:
        arrive(state)
    for index in range(state.parameters.size):
        _observe_source(state, index)
    _transpose(state.columns, out)
    if out.shape[1] % 4 != PLAIN:
        for row in range(len(out)):
            _observe_channel(state, row, out[row])
