"""Parse numbers as people write them, with decimal commas or thousands separators."""

import polars as pl

from aoi_gym.errors import InputError
from aoi_gym.logs.questions import Question

_MISSING = ["", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "nil", "-", "--"]
_MISSING += ["?", "\\n"]


def is_missing(cells: pl.Series) -> pl.Series:
    """Return which cells are empty, or hold a word for a missing value, such as "n/a"."""
    return cells.str.to_lowercase().is_in(_MISSING)


def _proves(cells: pl.Series, mark: str, other: str) -> bool:
    """Return whether some cell can only be read with ``mark`` as its decimal mark."""
    grouped = rf"[1-9]\d{{0,2}}([{other}]\d{{3}})"
    fraction = cells.str.contains(rf"^[-+]?(\d*|{grouped}+)[{mark}]\d+([eE][-+]?\d+)?$")
    thousand = cells.str.contains(rf"^[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}$")
    return bool((fraction & ~thousand).any() or cells.str.contains(rf"^{grouped}{{2,}}$").any())


def plain_numbers(
    cells: pl.Series, others: pl.Series, decimal: str | None, usual: str | None
) -> pl.Series:
    """Return the cells with a decimal point and no grouping of thousands.

    Without ``decimal``, the mark is the one that the cells prove, or else that ``others`` (cells
    of the whole table) prove, or else the ``usual`` one for such a file.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be . or , and not {decimal!r}")
    cells = cells.str.normalize("NFKC").str.replace("−", "-").str.strip_prefix("'")
    cells = cells.str.replace_all(r"[ '’](\d{3})\b", "${1}")
    for evidence in (cells, others):
        possible = () if decimal else ((".", ","), (",", "."))
        marks = [mark for mark, other in possible if _proves(evidence, mark, other)]
        if len(marks) == 1:
            decimal = marks[0]
        elif marks and evidence is cells:  # rows typed both ways
            return cells.str.replace(",", ".", literal=True)
    commas = cells.filter(cells.str.contains(r"^\d+,\d+$"))
    if decimal is None and len(commas) and usual is None:
        raise Question(
            f"{commas[0]!r} may have a decimal comma or be in the thousands; give --decimal",
            decimal=",",
        )
    decimal = decimal or (usual if len(commas) else ".")
    group = "." if decimal == "," else ","
    grouped = cells.str.contains(rf"^[-+]?[1-9]\d{{0,2}}([{group}]\d{{3}})+([{decimal}]\d*)?$")
    cells = cells.str.replace_all(group, "", literal=True).zip_with(grouped, cells)
    return cells.str.replace(",", ".", literal=True) if decimal == "," else cells


def count_unread(
    cells: pl.Series, read: pl.Series, lines: pl.Series, what: str, outcome: str, notes: list[str]
) -> None:
    """Note how many cells gave no value, and raise if all did, or too many that were not simply empty."""
    unread = read.is_null()
    odd = unread & ~is_missing(cells)
    first = (odd if odd.any() else unread).arg_max()
    if first is None or not unread.any():
        return
    where = f"line {lines[first]}: {cells[first][:40]!r}"
    if unread.all() or odd.sum() > max(3, len(cells) / 10):
        raise InputError(
            f"{unread.sum():,} of {len(cells):,} rows have no usable {what} ({where}); "
            f"check --{what}, and that the column holds one kind of value"
        )
    notes.append(f"{outcome} {unread.sum():,} row(s) with no usable {what} ({where}).")
