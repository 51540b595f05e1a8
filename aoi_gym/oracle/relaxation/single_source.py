"""The subproblem of the Lagrangian relaxation: one source that pays a price for each attempt.

Each of the source's own limits has a price too, which is its Lagrange multiplier. The subproblem is an
average-cost Markov decision process with truncated ages, and is solved by relative value iteration.
"""

from typing import Any, Self

import numpy as np

from aoi_gym._support.work_budget import WorkBudget
from aoi_gym.oracle.mdp.column_generation import Part
from aoi_gym.oracle.mdp.errors import TooLarge
from aoi_gym.oracle.mdp.iteration import Sweepable, iterate
from aoi_gym.oracle.mdp.process import Process


class SingleSource:
    """One source's subproblem. Subclasses list its states: for a slotted scenario, or a ``System``.

    Attributes:
        process: without any prices. Its ``excess`` is that of the source's own limits.
        sends: (S, A) whether each action takes a channel.
        values: (S,) the relative values at the last prices. The next solution starts from them.
    """

    process: Process
    sends: np.ndarray

    def __init__(self, states: int, budget: WorkBudget, **options: Any) -> None:
        """Take the ``options`` of ``iterate``."""
        self.values, self.budget, self._options = np.zeros(states), budget, options
        self._prices, self._least_cost = np.zeros(0), 0.0

    def larger(self) -> Self | None:
        """Return the source at higher truncation levels; None if those cannot matter, or cost too much."""
        raise NotImplementedError

    def advantages(self, price: float, own_prices: Any = ()) -> np.ndarray:
        """Return (S,) by how much sending beats resting in each state, before the channel's price."""
        raise NotImplementedError

    def priced(self, price: float, own_prices: Any = ()) -> Any:
        """Return the ``Sweepable`` process whose costs include the prices."""
        own = self.process
        charges = price * self.sends + own.excess @ np.asarray(own_prices, float)
        return Process(own.moves, own.costs + charges, own.durations, own.starts)

    def first_values(self, priced: Any) -> np.ndarray:
        """Return the values from which to solve a priced process: by default, the last."""
        return self.values

    def least_cost(self, price: float, own_prices: Any = ()) -> float:
        """Solve the subproblem at these prices, and return a lower bound on its long-run cost."""
        if not np.array_equal(prices := np.append(price, own_prices), self._prices):
            if self.budget.is_over:
                raise TooLarge(
                    "its sources outgrow the budget of work, which a higher effort raises"
                )
            priced: Sweepable = self.priced(price, own_prices)
            found = iterate(priced, self.first_values(priced), budget=self.budget, **self._options)
            self.values, self._prices, self._least_cost = found.values, prices, found.low
        return self._least_cost

    def as_part(self, rows: Any, count: int, share: float) -> Part:
        """Make its ``Part`` for column generation, whose first limit is a ``share`` of the channels."""
        own = self.process
        excess = np.dstack([np.broadcast_to(self.sends - share, own.costs.shape), own.excess])
        return Part(Process(own.moves, own.costs, own.durations, own.starts, excess), rows, count)
