"""A drone on a grid, which reads sensors and must be home before its battery ends."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_gym.systems import Age, Count, Mission, Real, Tally, numbers, policy

MOVES = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
HOVER, FLY = 1, 2
"""The energy that a slot takes."""


@dataclass
class Patrol(Mission):
    """One flight from home, which is the cell (0, 0). The sensors are placed anew for each flight.

    It follows Yi and others, *Deep Reinforcement Learning for Fresh Data Collection in UAV-assisted
    IoT Networks*, and Abd-Elmagid and others, *Deep Reinforcement Learning for Minimizing
    Age-of-Information in UAV-assisted Networks*. Their drones also choose which sensor sends. Our
    sensors all send when the drone is near, and masks forbid a move after which it could not get home.

    ## Action Space

    `Discrete(5)`: hover, or fly one cell east, west, north or south.

    ## Observation Space

    `age`, each sensor's; `offset`, its x and y from the drone; `at`, the drone's cell; `battery`; `clock`.

    ## Rewards

    Minus the mean age. The tally `energy` is 1 for hovering and 2 for flying.

    ## Episode End

    The drone lands once it is home with no time or energy for another trip. The last step also
    pays for the ages over the slots that are left, so that landing early gains nothing.

    ## Arguments

    - `sensors`: how many there are.
    - `size`: the cells along each side of the grid.
    - `slots`: the length of the frame that is paid for.
    - `battery`: the energy at the start.
    - `reach`: a sensor sends if it is at most this many moves from the drone.
    - `success`: the probability that its packet arrives.
    - `sites`: each sensor's x and y, if they are to be the same in every flight.
    - `budget`: a limit on the mean energy of a flight.
    """

    sensors: Any = 6
    size: Any = 8
    slots: Any = 50
    battery: Any = 90
    reach: Any = 1
    success: Any = 0.8
    sites: Any = None
    budget: Any = None

    def __post_init__(self) -> None:
        self.sensors = numbers("sensors", self.sensors, (), 1, 1000, whole=True)
        self.size = numbers("size", self.size, (), 2, 1000, whole=True)
        self.slots = numbers("slots", self.slots, (), 2, 100_000, whole=True)
        self.battery = numbers("battery", self.battery, (), 2 * FLY, 200_000, whole=True)
        self.reach = numbers("reach", self.reach, (), 0, 2000, whole=True)
        self.success = numbers("success", self.success, (), 0, 1)
        self.has_sites, self.fixed_sites = self.sites is not None, np.zeros((self.sensors, 2), int)
        if self.has_sites:
            sites = numbers("sites", self.sites, (self.sensors, 2), 0, self.size - 1, whole=True)
            self.sites = self.fixed_sites = sites
        if self.budget is not None:
            self.budget = numbers("budget", self.budget, (), 0)

    def state(self) -> dict:
        return {
            "age": Age(self.sensors, separate=True),
            "offset": Real((self.sensors, 2), start=self.fixed_sites, separate=True),
            "at": Count(self.size - 1, 2),
            "battery": Count(self.battery, start=self.battery),
            "clock": Count(self.slots),
            "energy": Tally(at_most=self.budget),
        }

    def actions(self) -> spaces.Space:
        return spaces.Discrete(len(MOVES))

    def start(self, state: Any, chance: Any) -> None:
        if not self.has_sites:
            state.offset = chance.integers(self.size, size=(self.sensors, 2))

    def can_move(self, state: Any, action: int) -> bool:
        """Return whether a move stays on the grid, and leaves the time and the energy to get home."""
        x, y = state.at[0] + MOVES[action, 0], state.at[1] + MOVES[action, 1]
        has_energy = state.battery - (FLY if action else HOVER) >= FLY * (x + y)
        has_time = state.clock + 1 + x + y <= self.slots
        return 0 <= x < self.size and 0 <= y < self.size and has_energy and has_time

    def action_masks(self, state: Any) -> list[bool]:
        return [self.can_move(state, action) for action in range(len(MOVES))]

    def is_over(self, state: Any) -> bool:
        return state.at[0] + state.at[1] == 0 and not self.can_move(state, 1)

    def step(self, state: Any, action: int, chance: Any) -> tuple[float, int]:
        cost, energy = state.age.mean(), FLY if action else HOVER
        state.energy += energy
        state.battery -= energy
        state.clock += 1
        for axis in range(2):
            state.at[axis] += MOVES[action, axis]
            for sensor in range(self.sensors):
                state.offset[sensor, axis] -= MOVES[action, axis]
        for sensor in range(self.sensors):
            is_near = abs(state.offset[sensor, 0]) + abs(state.offset[sensor, 1]) <= self.reach
            is_read = chance.flip(self.success if is_near else 0.0)
            state.age[sensor] = 1 if is_read else state.age[sensor] + 1
        if self.is_over(state):
            left = self.slots - state.clock
            cost += left * (state.age.mean() + (left - 1) / 2)
        return cost, 1

    def _distance(self, seen: Any, sensor: int, move: int) -> float:
        """Return how far out of reach a sensor would be after a move."""
        across, along = (
            seen.offset[sensor, 0] - MOVES[move, 0],
            seen.offset[sensor, 1] - MOVES[move, 1],
        )
        return max(abs(across) + abs(along) - self.reach, 0.0)

    def _towards(self, seen: Any, sensor: int) -> int:
        """Return the allowed move that brings a sensor nearest."""
        best, least = 0, np.inf
        for move in range(len(MOVES)):
            if seen.allowed[move] and self._distance(seen, sensor, move) < least:
                best, least = move, self._distance(seen, sensor, move)
        return best

    @policy(power=(2, 1, 1.5, 3, 4), nearness=(1, 0.25, 0.5, 2))
    def max_weight(self, seen: Any, power: float, nearness: float) -> int:
        """Follow the sensors' total pull. Each pulls by a power of its age, which fades with distance."""
        best, most = 0, -1.0
        for move in range(len(MOVES)):
            pull = 0.0
            for sensor in range(self.sensors):
                pull += (
                    seen.age[sensor] ** power / (1 + self._distance(seen, sensor, move)) ** nearness
                )
            if seen.allowed[move] and pull > most:
                best, most = move, pull
        return best

    @policy(stale=(10, 2, 4, 6, 8, 13, 16, 20, 30))
    def nearest_stale(self, seen: Any, stale: float) -> int:
        """Fly to the nearest of the sensors that are at least so old or, with none, to the oldest."""
        target, most = 0, -np.inf
        for sensor in range(self.sensors):
            far = self._distance(seen, sensor, 0)
            rank = 1e9 - far if seen.age[sensor] >= stale else seen.age[sensor] - far / 1e4
            if rank > most:
                target, most = sensor, rank
        return self._towards(seen, target)

    @policy
    def oldest_sensor(self, seen: Any) -> int:
        return self.nearest_stale(seen, np.inf)

    def draw(self, axes: Any, times: np.ndarray, states: Any) -> None:
        """Draw the flight. It drifts a little, so that a way that is flown twice shows twice."""
        from matplotlib import colormaps

        path = states.at + np.linspace(-0.22, 0.22, len(times))[:, None]
        for step, colour in enumerate(colormaps["Blues"](np.linspace(0.3, 1, len(times) - 1))):
            axes.plot(*path[step : step + 2].T, color=colour, linewidth=1.6)
        sites = states.at[0] + states.offset[0]
        axes.scatter(*sites.T, s=130, c="#eeeeee", ec="k", zorder=3)
        for site in np.unique(sites, axis=0):
            names = ",".join(map(str, np.flatnonzero((sites == site).all(axis=1))))
            axes.annotate(names, site, ha="center", va="center", fontsize=8, zorder=4)
        axes.annotate("home", (0, -0.65), ha="center", va="center", fontsize=8)
        edges = -1, self.size - 0.4
        axes.set(title="the flight, from light to dark", aspect="equal", xlim=edges, ylim=edges)


def patrol() -> Patrol:
    """Return the mission with its default parameters."""
    return Patrol()
