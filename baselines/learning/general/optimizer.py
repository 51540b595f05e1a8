"""The general learner's optimiser: Muon for the hidden layers, and Adam for the rest.

Muon (Keller Jordan and others, 2024) takes a matrix's averaged gradient, and steps equally far along
each of its principal directions. So what matters only in rare states is learned as fast as the rest.
Torch has had a Muon only since 2.9, in a precision that most processors are slow at.
"""

import math

import torch
from torch import nn

HIDDEN = "first", "second"
MOMENTUM = 0.9


def _orthogonalised(matrix: torch.Tensor) -> torch.Tensor:
    """Return the matrix with every singular value moved near 1, by five Newton-Schulz steps."""
    if matrix.shape[0] > matrix.shape[1]:  # the other way round, the products are smaller
        return _orthogonalised(matrix.T).T
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        square = matrix @ matrix.T
        factor = torch.addmm(square, square, square, beta=-4.775, alpha=2.0315)
        matrix = torch.addmm(matrix, factor, matrix, beta=3.4445)
    return matrix


class Optimizer:
    """Muon and Adam together. ``state`` has each weight's averages, as in torch's optimisers."""

    def __init__(self, weights: nn.ParameterDict, with_muon: bool) -> None:
        names = HIDDEN if with_muon else ()
        self.hidden = [weights[name] for name in names]
        others = [weight for name, weight in weights.items() if name not in names]
        self.adam = torch.optim.Adam(others, eps=1e-5, fused=True)
        self.state = self.adam.state

    @torch.no_grad()
    def step(self, rate: float) -> None:
        """Update all the weights from their gradients, at this learning rate."""
        self.adam.param_groups[0]["lr"] = rate
        self.adam.step()
        for weight in self.hidden:
            average = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
            average.lerp_(weight.grad, 1 - MOMENTUM)
            direction = _orthogonalised(weight.grad.lerp(average, MOMENTUM))
            # This factor makes the step about as large as Adam's.
            weight.sub_(direction, alpha=rate * 0.2 * math.sqrt(max(weight.shape)))
