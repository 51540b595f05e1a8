"""A drone on a grid, which reads sensors and must be home before its battery ends."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_gym.systems import Age, Count, Mission, Real, Rule, Tally, numbers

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

    def rules(self) -> dict:
        def distances(seen: Any) -> np.ndarray:
            """Return (..., moves, sensors) how far out of reach each sensor would be after each move."""
            after = np.abs(seen.offset[..., None, :, :] - MOVES[:, None]).sum(axis=-1)
            return np.maximum(after - self.reach, 0)

        def best_allowed(seen: Any, savings: np.ndarray) -> np.ndarray:
            return np.where(seen.allowed, savings, -np.inf).argmax(axis=-1)

        def towards(seen: Any, priorities: np.ndarray) -> np.ndarray:
            """Return the move that brings the sensor of the highest priority nearest."""
            target = priorities.argmax(axis=-1)[..., None, None]
            return best_allowed(seen, -np.take_along_axis(distances(seen), target, -1)[..., 0])

        def nearest_stale(seen: Any, stale: int) -> np.ndarray:
            """Fly to the nearest of the sensors that have not just been read."""
            far = distances(seen)[..., 0, :]
            return towards(seen, np.where(seen.age >= stale, 1e9 - far, seen.age - far / 1e4))

        def max_weight(seen: Any, power: float, nearness: float) -> np.ndarray:
            """Follow the sensors' total pull. Each pulls by a power of its age, which fades with distance."""
            pulls = seen.age[..., None, :] ** power / (1 + distances(seen)) ** nearness
            return best_allowed(seen, pulls.sum(axis=-1))

        def oldest_sensor(seen: Any) -> np.ndarray:
            return towards(seen, seen.age - distances(seen)[..., 0, :] / 1e4)

        return {
            "max-weight": Rule(max_weight, power=(2, 1, 1.5, 3, 4), nearness=(1, 0.25, 0.5, 2)),
            "nearest-stale": Rule(nearest_stale, stale=(10, 2, 4, 6, 8, 13, 16, 20, 30)),
            "oldest-sensor": oldest_sensor,
        }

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
