"""Local search on the period of agents that take turns, between PPO's updates.

Such agents learn to act when one of their ages reaches some *period*, say 20. A period of 19 may be
better, but only if all change at once, so no small gradient step leads there. Every six iterations the
learner therefore shortens the period by one slot, and undoes that if the cost rises by over 1%.
"""

import copy
import math
from typing import Any

import numpy as np
import torch

from aoi_gym.systems import Age
from baselines.learning.general.encoding import encode

ROUNDS = 6
"""The iterations between two changes. The later half of them give the cost."""
BEGIN, END = 0.15, 0.8
"""The share of a run before which there are no turns yet, and that after which they are left to settle."""
NOISE, JAM = 0.01, 0.25
"""By what share the cost may rise after a change; and otherwise, where more means that lanes have jammed."""


def _shortening(segments: np.ndarray, entries: list[int], period: int) -> np.ndarray:
    """Return a matrix on the segments' weights, so that what happened at ``period`` happens a slot sooner."""
    matrix = np.eye(segments.shape[2], dtype=np.float32)
    for entry in entries:
        own = np.flatnonzero(segments[0, 0] == entry)
        _, starts, slopes = segments[:, 0, own]
        knots = np.append(starts, starts[-1] + 1 / slopes[-1])
        observations = np.zeros((knots.size, int(segments[0].max()) + 1))
        observations[:, entry] = np.round(knots * period / (period - 1))
        matrix[np.ix_(own, own)] = np.diff(encode(segments, observations)[:, 0, own], axis=0)
    return matrix


class PeriodSearch:
    """The search of one training run."""

    def __init__(self, learner: Any) -> None:
        self.learner, self.segments, self.weights = learner, learner.task.segments, learner.weights
        places = learner.scenario.policy_view.layout.places.values()
        ages = [at.ravel() for field, at in places if isinstance(field, Age) and field.whole]
        self.entries = [entry for at in ages for entry in at.tolist() if entry in self.segments[0]]
        self.costs: list[float] = []
        self.kept: Any = None  # copies of the weights and the lanes, to go back to
        self.most = math.inf  # the cost above which it does go back

    def _period(self, observations: np.ndarray, actions: np.ndarray) -> int:
        """Return the age at which agents most often depart from their commonest action."""
        kinds, counts = np.unique(actions, axis=0, return_counts=True)
        departs = (actions != kinds[counts.argmax()]).reshape(len(actions), -1).any(axis=1)
        ages, counts = np.unique(observations[departs][:, self.entries], return_counts=True)
        return int(ages[counts.argmax()]) if ages.size else 0

    @torch.no_grad()
    def shorten(self, period: int) -> None:
        """Change the network, so that it does at ``period`` − 1 what it did at ``period``."""
        matrix = torch.from_numpy(_shortening(self.segments, self.entries, period))
        self.weights["first"].copy_(matrix @ self.weights["first"])
        table = self.weights["table"]  # its entries are running sums of weights on segments
        zeros = torch.zeros_like(table[:1])
        table.copy_((matrix @ table.diff(dim=0, prepend=zeros, append=zeros)).cumsum(0)[:-1])

    def after_round(
        self, done: float, cost: float, observations: np.ndarray, actions: np.ndarray
    ) -> None:
        """Note an iteration's cost and its decisions, one in each row. When due, undo or make a change."""
        self.costs.append(cost)
        if len(self.costs) < ROUNDS or done < BEGIN:
            return
        learner, cost, self.costs = self.learner, float(np.mean(self.costs[-ROUNDS // 2 :])), []
        if cost > self.most:
            before, weights, learner.env, learner.observations = copy.deepcopy(self.kept)
            self.weights.load_state_dict(weights)
            self.most = before + JAM * abs(before)
            return
        kept = cost, self.weights.state_dict(), learner.env, learner.observations
        self.kept, self.most = copy.deepcopy(kept), cost + JAM * abs(cost)
        if done < END and (period := self._period(observations, actions)) > 2:
            self.most = cost + NOISE * abs(cost)
            self.shorten(period)
