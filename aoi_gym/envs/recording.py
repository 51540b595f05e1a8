"""Remembering recent steps, so that they can be drawn. Nothing here runs unless rendering is on."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from aoi_gym.engine.simulator import Simulator
from aoi_gym.engine.state import DELIVERED, GENERATED, LANE, NEWEST, SENDING
from aoi_gym.scenario import Scenario
from aoi_gym.scenario.marking import MarkingLike

MOST_PACKETS = 20_000
"""A picture with more would be solid ink, and shows only those that were delivered."""


@dataclass(frozen=True)
class Timeline:
    """K consecutive steps of one lane. Packets are given by their generation times."""

    scenario: Scenario
    steps: np.ndarray  # (K + 1,) LANE records: the start, then the end of each step
    delivered: np.ndarray  # (K + 1, N) the freshest packet at the monitor, at those moments
    kept: list[np.ndarray]  # for each source
    discarded: list[np.ndarray]

    @property
    def times(self) -> np.ndarray:
        return self.steps["now"]

    @property
    def spells(self) -> tuple[np.ndarray, np.ndarray]:
        """When, within each step, the channel took up that step's activity, and when it left it."""
        steps, starts = self.steps[1:], self.times[:-1]
        sending = steps["activity"] == SENDING  # in update-or-wait, that follows a wait
        return np.where(sending, np.maximum(starts, steps["packet"]), starts), steps["now"]


class _Packets:
    """An episode's packets, found by running it again with a policy that always waits."""

    def __init__(self, original: Simulator, lane: np.void, marking: MarkingLike) -> None:
        self.simulator = original.twin(int(lane["seed"]), int(lane["episode"]) - 1, marking)
        self.stamp = GENERATED if marking is None else NEWEST
        self.rows: deque[np.ndarray] = deque(maxlen=2 * MOST_PACKETS)

    def between(self, start: float, end: float) -> list[np.ndarray]:
        simulator, count = self.simulator, len(self.simulator.scenario)
        while simulator.state.lanes["now"][0] < min(end, simulator.horizon):
            simulator.step(count)
            self.rows.append(simulator.state.stamps[self.stamp, :, 0].copy())
        while self.rows and self.rows[0].max() < start:
            self.rows.popleft()
        start = start or -simulator.state.settings["slots"][0]  # stamps begin there, with no packet
        columns = np.reshape(self.rows, (-1, count)).T
        return [np.unique(times[(times > start) & (times <= end)]) for times in columns]


class Recorder:
    """Keeps the simulator's latest steps, within a fixed amount of memory."""

    def __init__(self, simulator: Simulator, memory: int = 2**25) -> None:
        self.simulator = simulator
        size = simulator.lanes * (LANE.itemsize + 8 * len(simulator.scenario)) + 200
        self.steps: deque[tuple[bytes, bytes]] = deque(maxlen=max(16, memory // size))
        self._packets: dict[int, tuple[int, _Packets, _Packets]] = {}

    def clear(self) -> None:
        self.steps.clear()
        self._packets.clear()

    def record(self) -> None:
        state = self.simulator.state
        delivered = state.stamps[DELIVERED, :, : self.simulator.lanes]
        self.steps.append((state.lanes.tobytes(), delivered.tobytes()))

    def timeline(self, row: int, span: float) -> Timeline:
        """The last ``span`` of time of a lane's current episode."""
        simulator, scenario = self.simulator, self.simulator.scenario
        lane = simulator.state.lanes[row]
        steps: list[bytes] = []
        delivered = []
        for lanes, stamps in reversed(self.steps):
            step = np.frombuffer(lanes, LANE, 1, row * LANE.itemsize)
            if step["episode"][0] != lane["episode"]:
                break
            if steps and steps[-1] == step.tobytes():  # it stood still while others restarted
                continue
            steps.append(step.tobytes())
            delivered.append(np.frombuffer(stamps)[row :: simulator.lanes])
            if step["now"][0] <= lane["now"] - span:
                break
        records = np.frombuffer(b"".join(steps), LANE)[::-1]
        kept = discarded = [np.empty(0)] * len(scenario)
        if scenario.model != "update-or-wait" and span * scenario.event_rate <= MOST_PACKETS:
            if row not in self._packets or self._packets[row][0] != lane["episode"]:
                twins = (
                    _Packets(simulator, lane, None),
                    _Packets(simulator, lane, simulator.marking),
                )
                self._packets[row] = int(lane["episode"]), *twins
            window = max(0, lane["now"] - span), lane["now"]
            generated, kept = (packets.between(*window) for packets in self._packets[row][1:])
            discarded = list(map(np.setdiff1d, generated, kept))
        return Timeline(scenario, records, np.array(delivered[::-1]), kept, discarded)
