"""One slotted source alone, as a Markov decision process.

Its state is its age, what is known of its packet, its link's state and its energy. Ages are not told
apart beyond a level, and an unseen link's state is revealed one slot late. Both only help the
scheduler, so costs computed here are lower bounds.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from aoi_gym.observations import Features
from aoi_gym.oracle.mdp.process import Process
from aoi_gym.overrides import Override, report
from aoi_gym.scenario import Scenario, Source

USUAL_RARITY = 1e-6
"""Waits for a packet that are rarer than this are not told apart."""


def usual_levels(scenario: Scenario, rarity: float) -> np.ndarray:
    """Return, for each source, an age that a good policy exceeds in about that share of slots."""
    levels = []
    for source, cycle in zip(scenario.sources, scenario.cycle, strict=True):
        penalty, rate = source.age_penalty, source.stall_rate
        stall = math.log(rarity) / math.log(rate * (penalty.base or 1)) if rate > 1e-9 else 0
        round_time = scenario.mean_service.sum() / scenario.channels
        level = 2 * cycle + round_time + stall * max(1, penalty.exponent or 0) ** 0.5
        if penalty.base:  # larger numbers would drown the others in rounding
            level = min(level, math.log(1e10) / math.log(penalty.base))
        levels.append(math.ceil(level) if penalty.after is None else math.floor(penalty.after) + 1)
    return np.array(levels)


def _oldest_packet(source: Source, polled: bool, level: int, rarity: float) -> int:
    """Return the level on the second part of the state. A longer wait for a packet is that rare."""
    if source.buffer == "none":
        return int(not polled)
    missing = 1 - 1 / source.gap_law.mean
    return min(level, math.ceil(math.log(rarity) / math.log(missing))) if missing > 0 else 0


def rarity_for(source: Source, polled: bool, level: int, most_states: float) -> float:
    """Return ``USUAL_RARITY`` or, if that gives too many states, one that tells fewer ages apart."""
    missing, rarity = 1 - 1 / source.gap_law.mean, USUAL_RARITY
    for oldest in range(_oldest_packet(source, polled, level, rarity) - 1, 0, -1):
        if state_count(source, polled, level, rarity) <= most_states:
            break
        rarity = missing ** (oldest - 0.5)
    return rarity


def state_count(source: Source, polled: bool, level: int, rarity: float = USUAL_RARITY) -> int:
    """Count the states of a source's ``Chain``, without making it."""
    oldest = _oldest_packet(source, polled, level, rarity)
    pairs = level * (oldest + 1) - oldest * (oldest - 1) // 2
    energies = source.battery.capacity + 1 if source.battery else 1
    return pairs * len(source.link_chain.success) * energies


class Chain:
    """A source's states and how they move. Values are arrays whose first axis is the state.

    The second part of the state is the age of the newest packet, which is the source's own age if
    it has no fresh one. Without a buffer it is 0 with a packet, and otherwise 1. Under polling it
    is the slots since the source was heard, less 1.

    Attributes:
        ageing: the probabilities with which each pair of those two parts leads to each, with no success.
        delivery: the same after a success; under polling, after one that finds no new packet.
        discoveries: under polling, those after a success that finds one. They depend only on the
            second part, so there is one row for each value of that.
    """

    def __init__(
        self, source: Source, polled: bool, level: int, rarity: float = USUAL_RARITY
    ) -> None:
        self.source, self.polled, self.level = source, polled, level
        self.oldest = _oldest_packet(source, polled, level, rarity)
        ages, seconds = np.indices((level + 1, self.oldest + 1))
        possible = (ages >= 1) & (seconds <= ages)
        self.pairs = np.cumsum(possible).reshape(possible.shape) - 1
        self.ages, self.seconds = age, second = ages[possible], seconds[possible]
        self.ageing = self._matrix(self._next_slot(np.arange(age.size), age, second))
        self.delivery, self.discoveries = self._after_success(age, second)
        link = source.link_chain
        self.links = len(link.success)
        self.energies = source.battery.capacity + 1 if source.battery else 1
        inner = self.links * self.energies
        self.slot_costs = np.repeat(source.weight * source.age_penalty(age), inner)
        empty = np.arange(self.energies) < bool(source.battery)
        self.charges = np.tile(np.where(empty, np.inf, source.cost), age.size * self.links)
        self.moves = self._link_and_battery_moves(link.moves)

    def fields(self) -> dict[str, np.ndarray]:
        """Return, for each state, in slots, the observation's fields that tell it from the others."""
        pair, link, energy = np.indices((self.ages.size, self.links, self.energies)).reshape(3, -1)
        age, second = self.ages[pair], self.seconds[pair]
        fields = {"age": age}
        if self.polled:
            fields["since_heard"] = second + 1
        else:
            fields["gain"] = age * (1 - second) if self.source.buffer == "none" else age - second
        if self.links > 1:
            fields["link"] = link
        return fields | ({"battery": energy} if self.source.battery else {})

    def _next_slot(self, rows: np.ndarray, age: Any, second: Any, chance: Any = 1.0) -> np.ndarray:
        """Return the rows, columns and probabilities of the moves of some pairs over one slot."""
        arrival, age = 1 / self.source.gap_law.mean, np.minimum(age + 1, self.level)
        later = self.pairs[age, np.minimum(second + 1, np.minimum(age, self.oldest))]
        if self.polled:  # arrivals are hidden
            return np.array(np.broadcast_arrays(rows, later, chance))
        outcomes = (self.pairs[age, 0], arrival), (later, 1 - arrival)
        return np.hstack([np.broadcast_arrays(rows, to, chance * share) for to, share in outcomes])

    def _matrix(self, moves: np.ndarray) -> Any:
        """Make a sparse matrix of some moves, with a column for each pair."""
        from scipy import sparse

        rows, columns = moves[:2].astype(int)
        return sparse.csr_array((moves[2], (rows, columns)), shape=(rows.max() + 1, self.ages.size))

    def _after_success(self, age: np.ndarray, second: np.ndarray) -> tuple[Any, Any]:
        """Return ``delivery`` and ``discoveries``."""
        rows, arrival = np.arange(age.size), 1 / self.source.gap_law.mean
        unbuffered = self.source.buffer == "none"
        if not self.polled:
            delivered = second * age if unbuffered else second
            return self._matrix(self._next_slot(rows, delivered, second)), None
        # The packet that is found may have arrived in any slot since the source was heard.
        seconds, found = np.tril_indices(self.oldest + 1)
        discoveries = self._next_slot(seconds, found, -1, arrival * (1 - arrival) ** found)
        stale = age if unbuffered else np.where(second == self.oldest, np.minimum(second, age), age)
        nothing_new = self._next_slot(rows, stale, -1, (1 - arrival) ** (second + 1))
        return self._matrix(nothing_new), self._matrix(discoveries)

    def _link_and_battery_moves(self, moves: np.ndarray) -> list[Any]:
        """Return how they move after a wait, a failure and a success, for every pair at once."""
        from scipy import sparse

        link, battery = self.source.link_chain, self.source.battery
        success, energies = np.array(link.success), np.arange(self.energies)
        if link.seen:  # or else the state is the last slot's
            success = success[:, None]
        harvest = battery.harvest_probability if battery else 0
        one_higher = np.eye(self.energies)[np.minimum(energies + 1, energies[-1])]
        resting = (1 - harvest) * np.eye(self.energies) + harvest * one_higher
        spending = resting[np.maximum(energies - 1, 0)]
        parts = (moves, resting), (moves * (1 - success), spending), (moves * success, spending)
        each_pair = sparse.eye_array(self.ageing.shape[0])
        return [sparse.kron(each_pair, sparse.csr_array(np.kron(*part)), "csr") for part in parts]

    def outcomes(
        self, values: np.ndarray, moves: list[Any] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean value in the next slot, from each state, after a wait and after an attempt."""
        waits, fails, succeeds = moves or self.moves
        by_pair = values.reshape(self.ageing.shape[0], -1)
        aged = (self.ageing @ by_pair).reshape(values.shape)
        delivered = self.delivery @ by_pair
        if self.polled:
            delivered += (self.discoveries @ by_pair).take(self.seconds, axis=0)
        return waits @ aged, fails @ aged + succeeds @ delivered.reshape(values.shape)

    @cached_property
    def table(self) -> Process | None:
        """All its outcomes, with the actions wait and attempt; None if they are too many."""
        from scipy import sparse

        size, inner = self.slot_costs.size, self.links * self.energies
        moves_of_pairs = (
            self.ageing.nnz + self.delivery.nnz + self.polled * np.sum(self.seconds + 1)
        )
        if moves_of_pairs * self.moves[0].nnz / self.ageing.shape[0] > 1e7:
            return None
        delivery = self.delivery + self.discoveries[self.seconds] if self.polled else self.delivery
        aged = sparse.kron(self.ageing, sparse.eye_array(inner), "csr")
        delivered = sparse.kron(delivery, sparse.eye_array(inner), "csr")
        waits, fails, succeeds = self.moves
        can_send = sparse.diags_array(1.0 * np.isfinite(self.charges))
        attempts = can_send @ (fails @ aged + succeeds @ delivered)
        moves = sparse.vstack([waits @ aged, attempts], "csr")
        moves = moves[np.arange(2 * size).reshape(2, size).T.ravel()]
        moves.eliminate_zeros()
        _, first, probabilities = self._next_slot(np.zeros(1), np.zeros(1, int), -self.polled)
        pairs = np.bincount(first.astype(int), probabilities, self.ageing.shape[0])
        full_battery = np.eye(self.energies)[-1]
        starts = np.kron(np.kron(pairs, self.source.link_chain.stationary), full_battery)
        costs = self.slot_costs[:, None] + np.column_stack([np.zeros(size), self.charges])
        return Process(moves, costs, np.ones(costs.shape), starts)

    def advantages(self, values: np.ndarray) -> np.ndarray:
        """Return how much an attempt saves, less its cost, by pair, present state of the link and energy."""
        seen = self.source.link_chain.seen
        waiting, attempting = self.outcomes(
            values, None if seen else self._link_and_battery_moves(np.eye(self.links))
        )
        return (waiting - attempting - self.source.cost).reshape(-1, self.links, self.energies)


def joined(tables: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the tables in one flat array, and where each starts. One that is listed twice is kept once."""
    distinct = {id(table): table.ravel() for table in tables}
    starts = np.cumsum([0, *map(len, distinct.values())])
    start_of = dict(zip(distinct, starts, strict=False))
    return np.concatenate(list(distinct.values())), np.array([start_of[id(t)] for t in tables])


class Locator:
    """Finds the states of all sources' chains in a batch of observations."""

    def __init__(self, scenario: Scenario, chains: Sequence[Chain]) -> None:
        self.unit, self.polled = scenario.time_scale, scenario.polled
        self.pairs, self.first_pair = joined([chain.pairs for chain in chains])
        sizes = [(chain.level, chain.oldest, chain.links, chain.energies) for chain in chains]
        self.level, self.oldest, self.links, self.energies = np.transpose(sizes)
        self.unbuffered = np.array([chain.source.buffer == "none" for chain in chains])
        self.no_deadline = np.array([chain.source.age_penalty.after is None for chain in chains])

    def __call__(self, seen: Features) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each lane and source, the age, untruncated, and the number of the chain's state.

        The number takes the link to be in its state 0, as the true one may be hidden. For the
        link's state k, add k times ``energies``, the count of the battery's levels.
        """
        age = self._slots(seen.age)
        truncated = np.minimum(age, self.level)
        if self.polled:
            second = np.minimum(self._slots(seen.since_heard) - 1, truncated)
        else:  # beyond the level a fresh packet still counts as fresh, unless it is past a deadline
            counts = (seen.gain > 0) & self.no_deadline
            second = np.minimum(age - self._slots(seen.gain), truncated - counts)
            second[:, self.unbuffered] = seen.gain[:, self.unbuffered] == 0
        second = np.minimum(second, self.oldest)
        pair = self.pairs[self.first_pair + truncated * (self.oldest + 1) + second]
        state = pair * (self.links * self.energies)
        if seen.battery is not None:  # a source that has none shows 1, and has the one level 0
            report(Override.OUTSIDE_TABLE, np.any(seen.battery >= self.energies.clip(2), axis=1))
            state += np.minimum(seen.battery.astype(int), self.energies - 1)
        return age, state

    def _slots(self, times: np.ndarray) -> np.ndarray:
        return np.rint(times * self.unit).astype(int)
