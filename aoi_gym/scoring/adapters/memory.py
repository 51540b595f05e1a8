"""A permutation test that tells a function with memory from one that is merely random."""

from collections.abc import Callable

import numpy as np
from scipy.special import xlogy

QUESTIONS, SHUFFLES, REPEATS = 600, 200, 3


def _patterns(asked: np.ndarray, answers: np.ndarray) -> np.ndarray:
    """Return two statistics: how well the last call predicts an answer, and the peak autocovariance."""
    count, choices = asked.max() + 1, answers.max() + 1
    context = (asked[:-1] * choices + answers[:-1]) * count + asked[1:]
    with_answer = np.unique(context * choices + answers[1:], return_counts=True)[1]
    without = np.unique(context, return_counts=True)[1]
    likelihood = xlogy(with_answer, with_answer).sum() - xlogy(without, without).sum()
    error = np.eye(choices)[answers]
    for question in np.unique(asked):
        error[asked == question] -= error[asked == question].mean(axis=0)
    power = np.sum(np.abs(np.fft.rfft(error, 2 * len(asked), axis=0)) ** 2, axis=1)
    return np.array([likelihood, np.abs(np.fft.irfft(power)[1 : len(asked)]).max()])


def has_memory(
    ask: Callable[[np.ndarray], np.ndarray], count: int, rng: np.random.Generator
) -> bool:
    """Return whether the answers to a few questions depend on the order in which they are asked.

    Without memory, the answers to one question are exchangeable. Memory is declared if the true order
    shows more pattern than every permutation, in each of several repetitions. For a random function, the
    probability of a false alarm is about one in a million.

    Args:
        ask: from a sequence of questions, numbered below ``count``, to small whole numbers.
    """
    for _ in range(REPEATS):
        asked = rng.integers(count, size=QUESTIONS)
        answers = ask(asked)
        found, by_question = _patterns(asked, answers), np.argsort(asked, kind="stable")
        stands_out, shuffled = np.ones(found.size, bool), np.empty_like(answers)
        for _ in range(SHUFFLES):
            shuffled[by_question] = answers[np.argsort(asked + rng.random(QUESTIONS))]
            stands_out &= found > _patterns(asked, shuffled) + 1e-9
            if not stands_out.any():
                return False
    return True
