"""What short, seeded trials show of a system, whose code says nothing of its scales."""

from functools import cached_property

import numpy as np

from aoi_gym.systems.kernels import MASK, STEP
from aoi_gym.systems.machine import Machine
from aoi_gym.systems.scenario import SystemScenario

SEED = 2**40
"""Far from the seeds that policies are scored on."""
LANES = 16
_LADDER = np.unique(np.r_[0:33, np.geomspace(32, 1e7, 48).round()])
"""The ages at which a step is tried."""


class Survey:
    """Runs a few lanes under random actions.

    Attributes:
        step_time: the mean duration of a step.
        pace: roughly the time in which a good policy could update every source once.
        typical_cost: the size of the cost per unit time, early in an episode.
        values: some of the states that were met, as floats.
    """

    def __init__(self, scenario: SystemScenario) -> None:
        self.scenario, self.machine = scenario, Machine(scenario)
        self.rng = np.random.default_rng(SEED)
        turn = max(4, len(scenario) / scenario.channels)
        steps = int(min(max(64, 4 * turn), 2000))
        rows, met, costs, durations = self.machine.starts(LANES, SEED), [], [], []
        for step in range(1, steps + 1):
            # A fault is not raised here: it may be one that only random actions lead to.
            cost, duration, *_ = self.machine.run(STEP, rows, self.actions(LANES), SEED + step)
            costs.append(cost)
            durations.append(duration)
            if step % (steps // 16) == 0:
                met.append(scenario.values(rows))
        self.values = np.concatenate(met)
        self.step_time = float(np.mean(durations)) or 1.0
        self.pace = turn * self.step_time
        early = np.abs(costs)[: int(2 * turn)].mean() or np.abs(costs).mean()
        self.typical_cost = float(early / self.step_time) or 1.0

    def actions(self, count: int) -> np.ndarray:
        return self.scenario.actions.sample(self.rng, count)

    @cached_property
    def _trials(self) -> tuple[np.ndarray, bool]:
        """Raise one age at a time, in states that were met, and see what that changes."""
        scenario = self.scenario
        ages, limits, is_monotone = scenario.all_ages, [], True
        slowness = 1 if scenario.is_compiled else 30
        size = len(ages) * _LADDER.size * scenario.columns.size * slowness
        samples = int(min(len(self.values), 3e7 // max(size, 1)))
        if samples < 4:
            return np.full(len(ages), np.inf), True
        chosen = self.rng.permutation(len(self.values))[:samples]
        actions = np.repeat(self.actions(samples), _LADDER.size, axis=0)
        streams = np.repeat(np.arange(samples), _LADDER.size)
        copied_to = []
        for column in ages:
            ladder = _LADDER + scenario.columns["low"][column]
            values = np.repeat(self.values[chosen], ladder.size, axis=0)
            values[:, column] = np.tile(ladder, samples)
            rows = scenario.rows(values)
            self.machine.run(MASK, rows)
            outcomes = self.machine.run(STEP, rows, actions, SEED, streams, 0.5)[:3]
            costs, durations, faults = (part.reshape(samples, -1) for part in outcomes)
            after = scenario.values(rows).reshape(samples, ladder.size, -1)
            # An age that grew on, in its own place or copied to another, counts as no change.
            alike = after == after[:, -1:]
            alike[..., ages] |= np.minimum(after, after[:, -1:])[..., ages] >= ladder[:, None]
            same = (costs == costs[:, -1:]) & (durations == durations[:, -1:]) & alike.all(axis=2)
            differs = np.flatnonzero(~(same & ~faults).all(axis=0))
            first_same = differs[-1] + 1 if differs.size else 0
            limits.append(ladder[first_same] if first_same < ladder.size - 1 else np.inf)
            copied_to.append((after[:, -1, ages] >= ladder[-1]).any(axis=0))
            comparable = (np.diff(durations) == 0) & ~faults[:, 1:] & ~faults[:, :-1]
            is_monotone &= not np.any(comparable & (np.diff(costs) < -1e-9 * np.abs(costs[:, 1:])))
        # An age matters for as long as any other that it may become.
        found, before = np.array(limits), None
        while not np.array_equal(found, before):  # type: ignore[arg-type]
            before = found
            found = np.array(
                [before[to].max(initial=own) for to, own in zip(copied_to, before, strict=True)]
            )
        return found, is_monotone

    @cached_property
    def age_limits(self) -> np.ndarray:
        """For each of ``all_ages``, the age from which being older changes nothing, or infinity."""
        if not self.scenario.is_shared:
            return self._trials[0]
        return np.concatenate([source.survey.age_limits for source in self.sources])

    @cached_property
    def is_monotone(self) -> bool:
        """Whether being older never made a step cheaper."""
        if not self.scenario.is_shared:
            return self._trials[1]
        return all(source.survey.is_monotone for source in self.sources)

    @cached_property
    def sources(self) -> list[SystemScenario]:
        """On a shared channel, each source as a scenario of its own. Equal ones are one object."""
        distinct: dict[str, SystemScenario] = {}
        of_member = {}
        for member in self.scenario.distinct_members:
            alone = SystemScenario(member.system)
            of_member[id(member)] = distinct.setdefault(alone.fingerprint, alone)
        return [of_member[id(member)] for member in self.scenario.members]
