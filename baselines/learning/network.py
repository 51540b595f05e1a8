"""A network that shares its weights across sources, written once for NumPy and for torch.

Each source is encoded alone, the codes are pooled into a context, and each source is scored from
its own code and that context. It therefore serves any number of sources, in any order.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from baselines.learning.inputs import FUTILE_RESUME, FUTILE_START, SENDING, input_size


def shapes(model: str, width: int) -> dict[str, tuple[int, ...]]:
    layers = {
        "encode": (input_size(model), width),
        "pool": (2 * width, width),
        "share": (width, width),
        "mix": (width, width),
        "source": (width, 3),  # to start, and what resuming and carrying on add to that
        "channel": (width, 2),  # wait, suspend
    }
    return layers | {f"{name}_bias": shape[1:] for name, shape in layers.items()}


def initial_weights(model: str, width: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """He's initialisation, with outputs near 0."""
    weights = {}
    for name, shape in shapes(model, width).items():
        size = 0 if name.endswith("bias") else 0.02 if name in ("source", "channel") else 1
        weights[name] = np.float32(size * (2 / shape[0]) ** 0.5) * rng.standard_normal(shape, "f4")
    return weights


def forward(weights: Mapping[str, Any], inputs: Any, xp: Any = np) -> tuple[Any, Any]:
    """(L, N, 3) outputs for the sources and (L, 2) for the channel. ``xp`` is numpy or torch."""
    relu = (lambda x: np.maximum(x, 0, out=x)) if xp is np else xp.relu

    def layer(name: str, x: Any) -> Any:
        y = x.reshape(-1, x.shape[-1]) @ weights[name]
        y += weights[f"{name}_bias"]
        return y.reshape(*x.shape[:-1], -1)

    codes = relu(layer("encode", inputs.swapaxes(0, 1)))  # sources first, which pools fastest
    context = relu(layer("pool", xp.concatenate([codes.mean(0), xp.amax(codes, 0)], axis=1)))
    hidden = relu(layer("mix", codes) + layer("share", context))
    return layer("source", hidden).swapaxes(0, 1), layer("channel", context)


def preferences(weights: Mapping[str, Any], inputs: Any, model: str, xp: Any = np) -> Any:
    """One logit for each action, before masking; in update-or-wait, the action itself."""
    sources, channel = forward(weights, inputs, xp)
    if model == "update-or-wait":
        return sources[..., 0] - 0.5
    wait = channel[:, :1]
    if model != "preemptive":
        return 4 * xp.concatenate([sources[..., 0], wait], axis=1)
    sending = inputs[..., SENDING]
    carry_on = ((sources[..., 0] + sources[..., 2] / 4) * sending).sum(1)[:, None] + wait * (
        1 - sending.sum(1)[:, None]
    )
    # Futile switches are ruled out. They cost so little each that PPO is slow to unlearn them.
    start = sources[..., 0] - 100 * inputs[..., FUTILE_START]
    resume = sources[..., 0] + sources[..., 1] / 4 - 100 * inputs[..., FUTILE_RESUME]
    return 4 * xp.concatenate([start, carry_on, resume, channel[:, 1:]], axis=1)
