"""The engine's memory: plain arrays of records, so that it copies and pickles whole."""

from typing import NamedTuple

import numpy as np

BLOCK = 16
"""A block holds the last generation time of the block before, and then BLOCK − 1 new ones."""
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
LANE = np.dtype(
    [
        ("seed", "u8"),
        ("episode", "i8"),
        ("now", "f8"),
        ("cost", "f8"),  # of the episode so far
        ("step_cost", "f8"),
        ("next_mark", "f8"),  # when the ledger is next written
        ("marks_passed", "i8"),
        ("activity", "i8"),  # of the channel: during the last step, and on if it is not `done`
        ("done", "i8"),
        ("owner", "i8"),  # the source that is sending or idling
        ("packet", "f8"),  # generation time of the packet on the channel
        ("elapsed", "f8"),
        ("remaining", "f8"),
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
next one and the next kept one were or will be generated, and when its last transmission began."""
NOW, WEIGHTED_AGE, UPCOMING, NEXT_DRAW = range(4)
"""A lane's totals: its clock when last observed, Σ ρ·age/N, the earliest NEXT_KEPT, and
its next service time if that turns out to be exponential with mean 1."""
KEY, DRAWN = range(2)
"""A lane's stream of service times: its key, and how many have been used."""
AGE_AREA, WAIT_AREA, STARTS = range(3)
"""A ledger entry: ∫ age dt, ∫ (time since the last packet) dt and the transmissions begun."""


class State(NamedTuple):
    """L lanes of N sources. C is 1, or 2 where marking reads each stream ahead of the clock."""

    settings: np.ndarray  # (1,) SETTINGS
    parameters: np.ndarray  # (N,) PARAMETERS
    laws: np.ndarray  # (2N,) LAW: gaps, then service
    table: np.ndarray  # the laws' numbers
    lanes: np.ndarray  # (L,) LANE
    sources: np.ndarray  # (L, N) SOURCE
    stamps: np.ndarray  # (6, N, L); lanes come last here and below, for SIMD
    totals: np.ndarray  # (4, L)
    services: np.ndarray  # (2, L)
    cursors: np.ndarray  # (C, N, L) CURSOR
    times: np.ndarray  # (C, N, L, BLOCK) the cursors' current generation times
    pending: np.ndarray  # (L,) scratch space for a list of lanes
    marks: np.ndarray  # (L, K + 1) when to write the ledger; the last is infinite
    ledger: np.ndarray  # (L, K, N, 3)
