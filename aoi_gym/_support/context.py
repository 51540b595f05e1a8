"""Give a context variable a value for the length of a block."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any


@contextmanager
def set_within(variable: ContextVar, value: Any) -> Iterator[None]:
    """Set the variable within the block, and then restore what it was."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
