"""Resample, in mid-episode, the generation times that were drawn ahead of the clock."""

import numpy as np

from aoi_gym.engine.state import GENERATED, NEWEST, NEXT_GENERATED, NEXT_KEPT, NOW, State
from aoi_gym.scenario import Replay, Scenario


def redraw_arrivals(scenario: Scenario, state: State, rng: np.random.Generator) -> None:
    """Give each source a new stream, whose first gap is conditional on the time that it has lasted.

    A replay keeps its times, and only its marking is drawn anew. The next call of the step kernel,
    in any mode, finds the next kept packets.
    """
    count = int(state.settings["lanes"][0])
    stamps, cursors, times = state.stamps[..., :count], state.cursors, state.times
    passed = state.lanes[NOW, :count] + scenario.resolution
    cursors["key"][0] = rng.integers(2**64, size=cursors[0].shape, dtype=np.uint64)
    for index, source in enumerate(scenario.sources):
        if not isinstance(source.gap_law, Replay):
            last = stamps[GENERATED, index]
            upcoming = last + source.gap_law.draw_above(passed - last, rng)
            # The block ends with that packet, so all later ones come from the new stream.
            times[0, index] = last[:, None]
            times[0, index, :, -1] = stamps[NEXT_GENERATED, index] = upcoming
    if state.settings["marking"][0]:  # its reader goes back to the clock, and looks ahead again
        cursors[1], times[1] = cursors[0], times[0]
        cursors["examined"][1] = np.sum(times[0, ..., 1:-1] <= passed[:, None], axis=-1)
        stamps[NEXT_KEPT] = stamps[NEWEST]
