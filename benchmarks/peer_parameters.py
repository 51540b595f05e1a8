"""The numbers that both sides of peer.py share. It imports neither library, so each starts up alone."""

import numpy as np

MISSION_SLOTS, OLDEST = 100, 24
CHANGES = np.linspace(0.05, 0.45, 15).tolist()


def drone_parameters(sensors):
    """Return the weights, the success probabilities, and the slots of each flight with its attempt.

    They are those of the preset ``drone``, and of the challenge's ``drone-50``.
    """
    if sensors == 10:
        weight = np.array([16.0, 2, 1, 8, 1, 1, 4, 1, 1, 12])
        success = np.array([0.9, 0.6, 0.8, 0.5, 0.9, 0.7, 0.6, 0.9, 0.5, 0.8])
        places = np.c_[[0, 1, 0, 3, 4, 4, 2, 1, 3, 2], [0, 0, 1, 1, 0, 2, 3, 4, 4, 2]]
    else:
        rng = np.random.RandomState(3)
        weight = rng.choice([1.0, 1.0, 2.0, 4.0, 8.0, 16.0], sensors)
        success, places = rng.randint(5, 10, sensors) / 10, rng.randint(10, size=(sensors, 2))
    distances = np.linalg.norm(places[:, None] - places, axis=-1)
    return weight, success, np.ceil(distances - 1e-9).astype(int) + 1
