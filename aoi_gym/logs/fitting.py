"""From clean reports to a scenario."""

import math
import os
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.errors import InputError, check_number, unknown
from aoi_gym.logs.reports import Reading, read_reports
from aoi_gym.scenario import Scenario, load_scenario
from aoi_gym.scenario.model import Model

MAX_SOURCES = Model.most_sources


class SourceSummary(NamedTuple):
    name: str
    rows: int
    mean_gap: float
    spread: float  # σ²/μ² of the gaps
    mean_delay: float


@dataclass(frozen=True)
class Fit:
    """A fitted scenario, what the log showed of each source, and all that was guessed or dropped.

    Times are in seconds if ``unit`` is "s", and otherwise in the log's own unit.
    """

    scenario: Scenario
    sources: tuple[SourceSummary, ...]
    unit: str | None
    notes: tuple[str, ...]

    @property
    def load(self) -> float:
        """The share of the channel's time that sending every packet would take."""
        return float(np.sum(self.scenario.mean_service / self.scenario.mean_gap))


def fit(
    log: str | os.PathLike[str],
    *,
    service_mean: float | None = None,
    longest_gap: float | None = None,
    replay: bool = False,
    **reading: Any,
) -> Fit:
    """Fit a scenario with empirical laws to a log of reports. Weights are 1 and costs 0.

    Args:
        service_mean: for a log without delays, the mean of an exponential service time.
        longest_gap: leave out longer gaps, as outages. A replay skips only those that all sources
            share, to keep the timing between them.
        replay: play the recorded times in order, rather than drawing gaps independently.
        reading: the fields of ``Reading``, such as ``source``, ``time`` and ``delay``.
    """
    path, names = Path(log).expanduser(), [field.name for field in fields(Reading)]
    for key in reading.keys() - names:
        raise unknown("option", key, names)
    if service_mean is not None:
        check_number("service_mean", service_mean, 0)
        if reading.get("delay") is not None:
            raise InputError("give --delay or --service-mean, not both")
    longest = math.inf if longest_gap is None else check_number("longest_gap", longest_gap, 1e-30)
    try:
        return _fit(path, Reading(**reading), service_mean, longest, replay)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _fit(
    path: Path, reading: Reading, service_mean: float | None, longest: float, replay: bool
) -> Fit:
    notes: list[str] = []
    reports, unit, delay_size = read_reports(path, reading, service_mean is None, notes)
    if (count := reports["source"].n_unique()) > MAX_SOURCES:
        raise InputError(
            f"found {count:,} sources, and the limit is {MAX_SOURCES:,}; check --source"
        )
    # Differences of floats have noise in their last digits, which would hide equal gaps.
    digits = 14 - math.ceil(math.log10(max(reports["time"].to_numpy().max(), 1e-9)))
    sources, summaries, recorded, dropped, outages = [], [], [], [], 0
    for (name,), rows in reports.group_by("source", maintain_order=True):
        gaps = np.diff(rows["time"].to_numpy()).round(digits)
        outages += int(np.sum(gaps > longest))
        gaps = gaps[gaps <= longest]
        if service_mean is None:
            delays = rows["delay"].drop_nulls().to_numpy()
            service: dict[str, Any] = {"family": "empirical", "samples": delays}
        else:
            delays = np.array([service_mean * delay_size])
            service = {"family": "exponential", "mean": delays.item()}
        if not (gaps.any() and delays.size):
            dropped.append(f"{name!r} ({len(rows)} row(s))")
            continue
        numbers = gaps.mean(), gaps.var() / gaps.mean() ** 2, delays.mean()
        summaries.append(SourceSummary(str(name), len(rows), *map(float, numbers)))
        recorded.append(rows["time"].to_numpy())
        sources.append(
            {
                "name": name,
                "weight": 1,
                "cost": 0,
                "arrivals": {"family": "empirical", "samples": gaps},
                "service": service,
            }
        )
    if not sources:
        raise InputError(
            "no source has two different times and a delay; check --source and --longest-gap"
        )
    if dropped:
        notes.append(
            f"Dropped {len(dropped)} source(s) with no gap or no delay: {', '.join(dropped[:10])}."
        )
    if outages and not replay:
        notes.append(f"Left out {outages:,} gap(s) longer than {longest:g}.")
    if service_mean is not None:
        notes.append(
            "Service times are exponential with the given mean; edit the file to change that."
        )
    if replay:
        laws = _replays(recorded, longest, digits, notes)
        sources = [source | {"arrivals": law} for source, law in zip(sources, laws, strict=True)]
    scenario = load_scenario({"name": path.name.partition(".")[0] or "log", "sources": sources})
    if not replay and np.any(scenario.covering_gap > 11 * scenario.mean_gap):
        notes.append("A few long gaps dominate the ages. If they are outages, give --longest-gap.")
    return Fit(scenario, tuple(summaries), unit and "s", tuple(notes))


def _replays(
    recorded: list[np.ndarray], longest: float, digits: int, notes: list[str]
) -> list[dict]:
    """Each source's times on one shared loop, from which common silences are cut."""
    instants = np.sort(np.concatenate(recorded))
    gaps = np.diff(instants)
    silent = gaps.round(digits) > longest
    usual = gaps[~silent].mean()
    cut = np.append(0, np.cumsum(np.where(silent, gaps - usual, 0))) + instants[0]
    if silent.any():
        notes.append(f"Cut {silent.sum():,} silence(s) of all sources down to the usual gap.")
    period = round(float(instants[-1] - cut[-1] + usual), digits)
    laps = [(times - cut[np.searchsorted(instants, times)]).round(digits) for times in recorded]
    absent = sum(period - np.ptp(lap) > max(period / 10, 2 * np.diff(lap).max()) for lap in laps)
    if absent:
        notes.append(
            f"{absent} source(s) report in only a part of the log, and age through the rest of a replay."
        )
    return [{"family": "replay", "times": lap, "period": period} for lap in laps]
