"""Links that may all send at once, and drown one another out."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_gym.systems import (
    Age,
    AgeCosts,
    System,
    age_cost,
    age_saving,
    checked,
    numbers,
    policy,
)

MOST_LISTED = 12
"""With more links than this, their sets are too many to list."""


def probabilities(system: "Interference") -> list[float]:
    """List the probabilities of sending over which ALOHA is tuned."""
    return np.geomspace(1, 0.5 / system.count, 10).tolist()


@dataclass
class Interference(System):
    """Any set of links may send in a slot. Under Rayleigh fading, link i then works with probability

    exp(−threshold × noise / gain[i][i]) × Π 1 / (1 + threshold × gain[j][i] / gain[i][i]),
    over the other links j that send.

    It follows Talak, Karaman and Modiano, *Optimizing Information Freshness in Wireless Networks
    under General Interference Constraints*. They forbid some sets of links; we let them fail.

    ## Action Space

    `MultiBinary(N)`: which links send. If `decentralised`, each link is an agent with `Discrete(2)`.

    ## Observation Space

    `age`, each link's. An agent sees only its own.

    ## Rewards

    Minus the links' mean of weight × penalty(age) + the charge for sending.

    ## Arguments

    - `gain`: row j has the mean power from sender j at each link's receiver.
    - `threshold`, `noise`: the ratio of signal to interference and noise that decoding needs.
    - `weight`, `charge`: one number, or one for each link.
    - `penalty`: as in a network; one table, or one for each. By default it is the age itself.
    - `decentralised`: whether the links decide for themselves.
    """

    gain: Any
    threshold: float = 1.0
    noise: float = 0.0
    weight: Any = 1.0
    charge: Any = 0.0
    penalty: Any = None
    decentralised: bool = False

    def __post_init__(self) -> None:
        self.count = count = len(numbers("gain", self.gain, (None, None)))
        self.gain = numbers("gain", self.gain, (count, count))
        own = numbers("gain's diagonal", np.diag(self.gain), (count,), 1e-30)
        self.threshold = numbers("threshold", self.threshold)
        self.noise = numbers("noise", self.noise)
        self.charge = numbers("charge", self.charge, (count,))
        self.agents = count if checked("decentralised", self.decentralised, bool) else 0
        self.costs = AgeCosts(numbers("weight", self.weight, (count,)), self.penalty)
        self.table = self.costs.table
        # What is left of link i's success probability if j sends; on the diagonal, what the noise leaves.
        self.spared = 1 / (1 + self.threshold * self.gain / own)
        np.fill_diagonal(self.spared, np.exp(-self.threshold * self.noise / own))

    def state(self) -> dict:
        return {"age": Age(self.count, seen="own", separate=True)}

    def actions(self) -> spaces.Space:
        return spaces.Discrete(2) if self.agents else spaces.MultiBinary(self.count)

    def step(self, state: Any, action: np.ndarray, chance: Any) -> tuple[np.ndarray, int]:
        costs = self.charge * action
        for link in range(self.count):
            costs[link] += age_cost(self.table, link, state.age[link])
            works = float(action[link])
            for other in range(self.count if action[link] else 0):
                works *= self.spared[other, link] if action[other] else 1.0
            state.age[link] = 1 if chance.flip(works) else state.age[link] + 1
        return costs, 1

    def successes(self, sets: np.ndarray) -> np.ndarray:
        """Return each link's success probability when (..., N) sets of links send."""
        return sets * np.exp(sets @ np.log(np.maximum(self.spared, 1e-300)))

    def all_sets(self) -> np.ndarray:
        return np.arange(2**self.count)[:, None] >> np.arange(self.count) & 1

    @property
    def _listed(self) -> np.ndarray:
        """Each set's success probabilities, and then its charge. It is empty if there are many links."""
        sets = self.all_sets() if self.count <= MOST_LISTED else np.zeros((0, self.count))
        return np.column_stack([self.successes(sets), sets @ self.charge])

    def best_set(self, worths: np.ndarray) -> np.ndarray:
        """Return the set with the most expected saving, given each link's; greedily, for many links."""
        if np.ndim(worths) > 1:
            return np.apply_along_axis(self.best_set, -1, worths)
        return self._best_of(np.asarray(worths, float))

    def _best_of(self, worths: np.ndarray) -> np.ndarray:
        chosen, listed = np.zeros(self.count, np.int64), self._listed
        if len(listed):
            best = (listed @ np.append(worths, -1.0)).argmax()
            for link in range(self.count):
                chosen[link] = best >> link & 1
            return chosen
        works, most = np.zeros(self.count), 0.0  # each chosen link's success probability
        for link in np.argsort(-worths, kind="mergesort"):
            tried, total = works * self.spared[link], 0.0
            chosen[link], tried[link] = 1, 1.0
            for other in range(self.count):
                tried[link] *= self.spared[other, link] if chosen[other] else 1.0
            for other in range(self.count):
                total += worths[other] * tried[other] - chosen[other] * self.charge[other]
            if total > most:
                works, most = tried, total
            else:
                chosen[link] = 0
        return chosen

    def _savings(self, seen: Any, growth: float, late: float) -> np.ndarray:
        return np.array(
            [age_saving(self.table, k, seen.age[k], growth, late) for k in range(self.count)]
        )

    @policy(when=lambda self: not self.agents)
    def max_weight(self, seen: Any) -> np.ndarray:
        return self._best_of(self._savings(seen, 0.0, 0.0) / 2)

    @policy(when=lambda self: self.costs.has_deadlines and not self.agents, **AgeCosts.HASTE)
    def earliest_deadline(self, seen: Any, growth: float, late: float) -> np.ndarray:
        return self._best_of(self._savings(seen, growth, late))

    @policy(probability=probabilities)
    def aloha(self, seen: Any, chance: Any, probability: float) -> Any:
        """Let each link send with this probability. An agent sees one age, and a scheduler all."""
        return chance.flip(probability * (seen.age > 0))

    @policy(
        when=lambda self: self.agents,
        probability=probabilities,
        age=lambda self: np.unique(np.geomspace(1, 3 * self.count, 10).round()).tolist(),
    )
    def threshold_aloha(self, seen: Any, chance: Any, probability: float, age: float) -> bool:
        return seen.age >= age and chance.flip(probability)

    def lower_bound(self) -> float:
        """Return a lower bound on the cost; for many links, as if none interfered and sending were free."""
        if self.count > MOST_LISTED:
            return self.costs.lower_bound(np.diag(self.spared))
        sets = self.all_sets()
        return self.costs.lower_bound(self.successes(sets), sets @ self.charge / self.count)

    def draw(self, axes: Any, times: np.ndarray, states: Any) -> None:
        """Draw how often each pair of links delivered in the same slot."""
        delivered = 1 * (states.age[1:] == 1)
        image = axes.imshow(delivered.T @ delivered, cmap="Blues")
        axes.figure.colorbar(image, ax=axes, label="slots in which both delivered")
        axes.set(xlabel="link", ylabel="link")


def interference() -> Interference:
    """Return eight links of length 1 side by side, 0.6 apart. Power falls with the cube of distance."""
    apart = 0.6 * np.subtract.outer(np.arange(8), np.arange(8))
    gain = ((1 + apart**2) ** -1.5).round(4)
    return Interference(gain, threshold=4.0, noise=0.02, weight=[4, 1, 2, 1, 4, 1, 2, 1])
