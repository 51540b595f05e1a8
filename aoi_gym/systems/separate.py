"""Which source each number of a state belongs to, in a system that declares its sources separate."""

import numpy as np

from aoi_gym.errors import InputError
from aoi_gym.systems.member import MASKS, Member

SHARED, MASKED = -1, -2
"""In place of a source: the number is in a field that is not separate, or is a mask."""


def _give_rows(sources: np.ndarray, columns: np.ndarray) -> None:
    """Note that row i of a field's ``columns`` belongs to source i."""
    sources[columns.reshape(len(columns), -1)] = np.arange(len(columns))[:, None]


def places_by_source(owners: np.ndarray) -> np.ndarray:
    """Return (N, K) the indices of each of N sources' K numbers, given each number's source."""
    return np.array([np.flatnonzero(owners == source) for source in range(owners.max() + 1)], int)


def likely_sources(member: Member) -> np.ndarray:
    """Return ``column_sources``. If no field is separate, guess that any with a row for each age is."""
    sources = column_sources(member)
    shapes = [member.fields[name].shape for name in member.ages]
    if sources.max() < 0 and shapes and shapes[0]:
        for name, field in member.fields.items():
            if name != MASKS and field.shape[:1] == shapes[0][:1]:
                _give_rows(sources, member.columns_of(name))
    return sources


def column_sources(member: Member) -> np.ndarray:
    """Return (W,) for each column, its source, ``SHARED`` or ``MASKED``."""
    sources, counts = np.full(member.width, SHARED), {}
    for name, field in member.fields.items():
        columns = member.columns_of(name)
        if name == MASKS:
            sources[columns] = MASKED
        elif field.separate:
            counts[name] = len(columns)
            _give_rows(sources, columns)
    if len(set(counts.values())) > 1:
        rows = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise InputError(
            f"{member.title}.state(): every separate field needs one row for each source, but {rows}"
        )
    return sources
