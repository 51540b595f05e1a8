"""The engine's memory: plain arrays, so that it copies and pickles whole."""

import math
from typing import NamedTuple

import numpy as np

LAYOUT = 3
"""The version of this layout, which pickles carry."""
BLOCK = 16
"""A block holds the last generation time of the block before, and then BLOCK − 1 new ones."""
BATCH = 256
"""So many blocks are read together: enough that their loads overlap, and few enough to stay cached."""
FREE, IDLING, SENDING = range(3)
"""What the channel is doing."""

SETTINGS = np.dtype(
    [
        ("lowest_action", "f8"),
        ("highest_action", "f8"),
        ("horizon", "f8"),
        ("max_wait", "f8"),
        ("tie", "f8"),  # instants this close are one instant
        ("per_scale", "f8"),  # 1 / the unit of time in observations
        ("total_weight", "f8"),
        ("slots", "f8"),  # 1 in the slotted model, else 0
        ("marking", "i8"),  # whether any packet may be discarded
        ("at_will", "i8"),  # whether packets are made on demand, and never arrive
        ("random_start", "i8"),  # whether replays begin at a random point of their period
    ]
)
PARAMETERS = np.dtype(
    [
        ("weight", "f8"),  # ρ/N
        ("cost", "f8"),  # c/N
        ("keep_probability", "f8"),
        ("least_gap", "f8"),
        ("success", "f8"),
    ]
)
CURSOR = np.dtype(
    [
        ("key", "u8"),
        ("drawn", "i8"),  # generation times drawn so far
        ("squares", "f8"),  # the sum of squared gaps before the current block
        ("shift", "f8"),  # where in its period a replay began
    ]
)
SOURCE = np.dtype(
    [
        ("starts", "i8"),
        ("area", "f8"),  # ∫ age dt, up to `area_until`
        ("area_until", "f8"),
        ("examined", "i8"),  # packets that marking has looked at
        ("held_packet", "f8"),  # the suspended transmission, if it is fresher than DELIVERED
        ("held_elapsed", "f8"),
        ("held_remaining", "f8"),
    ]
)
GENERATED, NEWEST, DELIVERED, NEXT_GENERATED, NEXT_KEPT, BEGAN = STAMPS = range(6)
"""A source's stamps: when its last packet, its last kept one, the freshest at the monitor, the
next one and the next kept one were or will be generated, and when its last transmission began.
Those of kept packets are maintained only under marking; read them through ``arrivals.kept``."""
NOW, COST, ACTIVITY, OWNER, PACKET = range(5)
"""A lane's clock; the cost of its episode so far; what its channel did during the last step; the
source that was sending or idling; and the generation time of the packet that it sent."""
DONE, ELAPSED, REMAINING = range(5, 8)
"""Whether that activity is over, and under preemption the channel time that it has had and needs."""
BEFORE, END, SERVICE, CHARGE = range(8, 12)
"""When the step began and is to end, the service time drawn for it, and its transmission's cost."""
WEIGHTED_AGE, UPCOMING = range(12, 14)
"""Σ ρ·age/N and the earliest NEXT_KEPT, when last observed."""
LANE_FIELDS = UPCOMING + 1
SEED, EPISODE, KEY, DRAWN, MARKS_PASSED = COUNTERS = range(5)
"""A lane's seed and the episodes begun on it; the key of its service times and how many have been
used; and the marks at which the ledger has been written."""
REWARD, DURATION, EPISODE_COST = RESULTS = range(3)
"""A step's results. The episode's cost per unit time is 0 until it ends."""
AGE_AREA, WAIT_AREA, STARTS = range(3)
"""A ledger entry: ∫ age dt, ∫ (time since the last packet) dt and the transmissions begun."""


class State(NamedTuple):
    """L lanes of N sources. C is 1, or 2 where marking reads each stream ahead of the clock."""

    settings: np.ndarray  # (1,) SETTINGS
    parameters: np.ndarray  # (N,) PARAMETERS
    laws: np.ndarray  # (2N,) LAW: gaps, then service
    table: np.ndarray  # the laws' numbers
    sources: np.ndarray  # (L, N) SOURCE
    lanes: np.ndarray  # (LANE_FIELDS, L); lanes come last here and below, for SIMD
    counters: np.ndarray  # (COUNTERS, L)
    stamps: np.ndarray  # (STAMPS, N, L)
    cursors: np.ndarray  # (C, N, L) CURSOR
    times: np.ndarray  # (C, N, L, BLOCK) the cursors' current generation times
    pending: np.ndarray  # (L + BATCH,) scratch space for a list of streams
    columns: np.ndarray  # (4N, L) scratch space for observations
    marks: np.ndarray  # (L, K + 1) when to write the ledger; the last is infinite
    ledger: np.ndarray  # (L, K, N, 3)
    openings: np.ndarray = np.zeros((0, 0, 2))  # (N, L, 2) see Simulator.open_with; or empty


def _aligned(*shape: int) -> np.ndarray:
    """Zeros that begin at the start of a cache line."""
    zeros = np.zeros(math.prod(shape) + 8)
    return zeros[-zeros.ctypes.data % 64 // 8 :][: math.prod(shape)].reshape(shape)


def allocate(
    settings: np.ndarray, parameters: np.ndarray, laws: np.ndarray, table: np.ndarray, lanes: int
) -> State:
    """A system's empty lanes, with no ledger."""
    count, readers = len(parameters), 1 + int(settings["marking"][0])
    padded = lanes + 8  # or rows fight over the same cache sets
    return State(
        settings,
        parameters,
        laws,
        table,
        sources=np.zeros((lanes, count), SOURCE),
        lanes=_aligned(LANE_FIELDS, padded),
        counters=_aligned(len(COUNTERS), padded).view(np.int64),
        stamps=_aligned(len(STAMPS), count, padded),
        cursors=np.zeros((readers, count, lanes), CURSOR),
        times=_aligned(readers, count, lanes, BLOCK),
        pending=np.zeros(lanes + BATCH, np.uint64),
        columns=_aligned(4 * count, lanes // 2 + 8).view(np.float32),
        marks=np.full((lanes, 1), np.inf),
        ledger=np.zeros((lanes, 0, count, 3)),
    )
