"""What a baseline would do in the general learner's lanes, so that the network can imitate it."""

from typing import Any

import numpy as np
import torch

from baselines.learning.general.agent import Task
from baselines.policies.forms import UNTRAINED


class Teacher:
    """A baseline that labels the learner's states with its own actions, as in DAgger."""

    def __init__(self, name: str, task: Task, seed: int) -> None:
        self.task, self.policy = task, UNTRAINED.make(name, task.scenario)
        self.policy.reseed(seed)
        self.state: Any = None

    def taught(self, observations: np.ndarray, are_new: np.ndarray) -> torch.Tensor:
        """Return the baseline's actions, in the network's form.

        ``are_new`` marks lanes that have just begun.
        """
        seen, actions = self.task.scenario.policy_view.split(observations), self.task.actions
        starts = are_new.repeat(len(seen) // len(are_new))
        chosen, self.state = self.policy.predict(seen, self.state, starts)
        chosen = np.reshape(chosen, (len(seen), -1)) - actions.low
        if actions.options is None:
            widths = np.maximum(actions.high - actions.low, 1e-30)
            return torch.from_numpy(2 * chosen / widths - 1).float()
        return torch.from_numpy(chosen).long()

    def driving(self, drawn: torch.Tensor, taught: torch.Tensor, lanes: int) -> torch.Tensor:
        """Return the actions to take: the network's in half of the lanes, and the teacher's in the rest.

        So the network is also taught what to do after its own mistakes.

        A teacher with a memory drives them all, since that assumes its own actions.
        """
        own = 0 if self.state is not None else lanes // 2 * (len(drawn) // lanes)
        return torch.cat([drawn[:own], taught[own:]])
