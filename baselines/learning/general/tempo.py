"""Letting agents try their policy at a quicker tempo.

Agents learn to take turns: each acts when one of its ages reaches some *frame*, say 20. A frame of 19
may be better, but only if all change at once, so no small step of PPO leads there. A trial makes
that jump, trains on for a few rounds, and is undone unless the cost has kept as low.
"""

import copy
import math
from typing import Any

import numpy as np
import torch

from aoi_gym.systems import Age
from baselines.learning.general.encoding import encode

ROUNDS = 6
"""Of a trial. The later half of them tell its cost."""
BEGIN, END = 0.15, 0.8
"""The share of a run before which there are no turns yet, and that after which they are left to settle."""
NOISE, JAM = 0.01, 0.25
"""By what share the cost may rise in a trial; and between trials, where more means that lanes have jammed."""


def _hastening(segments: np.ndarray, entries: list[int], frame: int) -> np.ndarray:
    """A matrix that changes weights on ramps, so that what happened at ``frame`` happens a slot sooner."""
    matrix = np.eye(segments.shape[2], dtype=np.float32)
    for entry in entries:
        own = np.flatnonzero(segments[0, 0] == entry)
        _, starts, slopes = segments[:, 0, own]
        knots = np.append(starts, starts[-1] + 1 / slopes[-1])
        observations = np.zeros((knots.size, int(segments[0].max()) + 1))
        observations[:, entry] = np.round(knots * frame / (frame - 1))
        matrix[np.ix_(own, own)] = np.diff(encode(segments, observations)[:, 0, own], axis=0)
    return matrix


class Tempo:
    """Makes the trials of one run. It is told of the end of every round."""

    def __init__(self, learner: Any) -> None:
        self.learner, self.segments, self.weights = learner, learner.task.segments, learner.weights
        places = learner.scenario.agent_view[0].places.values()
        ages = [at.ravel() for field, at in places if isinstance(field, Age) and field.whole]
        self.entries = [entry for at in ages for entry in at.tolist() if entry in self.segments[0]]
        self.costs: list[float] = []
        self.kept: Any = None  # copies of the weights and the lanes, to go back to
        self.most = math.inf  # the cost above which it does go back

    def _frame(self, observations: np.ndarray, actions: np.ndarray) -> int:
        """The age at which agents most often depart from their commonest action."""
        kinds, counts = np.unique(actions, axis=0, return_counts=True)
        departs = (actions != kinds[counts.argmax()]).reshape(len(actions), -1).any(axis=1)
        ages, counts = np.unique(observations[departs][:, self.entries], return_counts=True)
        return int(ages[counts.argmax()]) if ages.size else 0

    @torch.no_grad()
    def _hasten(self, frame: int) -> None:
        matrix = torch.from_numpy(_hastening(self.segments, self.entries, frame))
        self.weights["first"].copy_(matrix @ self.weights["first"])
        table = self.weights["table"]  # its entries are running sums of weights on ramps
        zeros = torch.zeros_like(table[:1])
        table.copy_((matrix @ table.diff(dim=0, prepend=zeros, append=zeros)).cumsum(0)[:-1])

    def after_round(
        self, done: float, cost: float, observations: np.ndarray, actions: np.ndarray
    ) -> None:
        """``observations`` and ``actions`` have a row for each of the round's decisions."""
        self.costs.append(cost)
        if len(self.costs) < ROUNDS or done < BEGIN:
            return
        learner, cost, self.costs = self.learner, float(np.mean(self.costs[-ROUNDS // 2 :])), []
        if cost > self.most:
            before, weights, learner.env, learner.observations = copy.deepcopy(self.kept)
            self.weights.load_state_dict(weights)
            self.most = before + JAM * abs(before)
            return
        self.kept = copy.deepcopy(
            (cost, self.weights.state_dict(), learner.env, learner.observations)
        )
        self.most = cost + JAM * abs(cost)
        if done < END and (frame := self._frame(observations, actions)) > 2:
            self.most = cost + NOISE * abs(cost)
            self._hasten(frame)
