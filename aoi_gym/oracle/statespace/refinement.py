"""Raise the truncation levels of ages until a solution no longer depends on them."""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def raise_levels(
    first: T, larger: Callable[[T], T | None], agree: Callable[[T, T], bool]
) -> tuple[T, T | None]:
    """Solve at ever higher truncation levels, until two solutions in a row agree.

    Args:
        first: the solution at the lowest levels.
        larger: makes the next from a solution, or gives None if levels cannot or need not rise.
        agree: compares a solution with the next.

    Returns:
        The two that agree; or the last solution and None, if there was no next.
    """
    lower = first
    while (higher := larger(lower)) is not None and not agree(lower, higher):
        lower = higher
    return lower, higher
