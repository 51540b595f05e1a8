"""A policy in ten lines. Also: aoi-gym compare --policy examples/my_policy.py:largest_gain"""

import numpy as np

import aoi_gym


def largest_gain(observation):
    gain = aoi_gym.features(observation).gain
    wait = gain.shape[-1]
    return np.where(gain.any(axis=-1), gain.argmax(axis=-1), wait)


if __name__ == "__main__":
    print(aoi_gym.evaluate(largest_gain, "paper"))
