"""Distributions of actions, given a network's outputs. Their methods are Stable-Baselines3's."""

from typing import Any

import numpy as np
import torch
from torch import nn


def masked(logits: torch.Tensor, masks: Any) -> torch.Tensor:
    """Return the logits, with those of the actions that are ruled out made very low."""
    return torch.where(torch.as_tensor(masks, device=logits.device), logits, -1e4)


def _gumbel(like: torch.Tensor) -> torch.Tensor:
    """Draw Gumbel noise, with which the highest logit is a sample from the softmax."""
    return -torch.empty_like(like).exponential_().log()


class Categories:
    """Independent categorical distributions, each over its own number of ``options``."""

    def __init__(self, logits: torch.Tensor, options: np.ndarray) -> None:
        if np.ptp(options):  # give them all as many, with the spare ones ruled out
            places = np.arange(options.max())
            firsts = np.cumsum(options) - options
            columns = firsts[:, None] + np.minimum(places, options[:, None] - 1)
            logits = masked(logits[:, columns], places < options[:, None])
        # Options come first, since torch is slow along a short last axis.
        by_option = logits.reshape(len(logits), len(options), -1).permute(2, 0, 1)
        self.logs = by_option.contiguous().log_softmax(0)

    def get_actions(self) -> torch.Tensor:
        probabilities = self.logs.exp().cumsum(0)
        uniforms = torch.rand(probabilities.shape[1:])
        return (probabilities[:-1] <= uniforms * probabilities[-1]).sum(0)

    def log_prob(self, actions: torch.Tensor) -> torch.Tensor:
        return self.logs.gather(0, actions[None])[0].sum(1)

    def entropy(self) -> torch.Tensor:
        return -(self.logs.exp() * self.logs).sum(0).mean(1)


class DiagonalGaussian:
    """A diagonal Gaussian distribution."""

    def __init__(self, means: torch.Tensor, log_spreads: torch.Tensor) -> None:
        self.means, self.log_spreads = means, log_spreads.clamp(-5, 0)

    def get_actions(self) -> torch.Tensor:
        return self.means + self.log_spreads.exp() * torch.randn_like(self.means)

    def log_prob(self, actions: torch.Tensor) -> torch.Tensor:
        """Return the log density of each row of actions, up to a constant."""
        deviations = (actions - self.means) / self.log_spreads.exp()
        return (-deviations.square() / 2 - self.log_spreads).sum(1)

    def entropy(self) -> torch.Tensor:
        return self.log_spreads / 4


class OneByOne:
    """Samples a source for each channel in turn, without replacement. The last action, none, may repeat."""

    def __init__(self, logits: torch.Tensor, channels: int) -> None:
        self.logits, self.channels = logits, channels

    def _without(self, logits: torch.Tensor, chosen: torch.Tensor) -> torch.Tensor:
        taken = nn.functional.one_hot(chosen, logits.shape[1]).bool()
        taken[:, -1] = False
        return logits.masked_fill(taken, -1e4)

    def get_actions(self, deterministic: bool = False) -> torch.Tensor:
        logits, chosen = self.logits.detach(), []
        for _ in range(self.channels):
            noise = 0 if deterministic else _gumbel(logits)
            chosen.append((logits + noise).argmax(dim=1))
            logits = self._without(logits, chosen[-1])
        return torch.stack(chosen, dim=1)

    def log_prob(self, actions: torch.Tensor) -> torch.Tensor:
        logits, parts = self.logits, []
        for chosen in actions.long().T:
            parts.append(logits.log_softmax(dim=1).gather(1, chosen[:, None]))
            logits = self._without(logits, chosen)
        return torch.cat(parts, dim=1).sum(dim=1)

    def entropy(self) -> None:
        """Return None: the entropy has no closed form, so PPO estimates it."""
