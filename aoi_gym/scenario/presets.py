"""The named scenarios."""

from collections.abc import Callable
from functools import partial

from aoi_gym.scenario.law import Law
from aoi_gym.scenario.parametric import Exponential, Gamma, LogNormal
from aoi_gym.scenario.source import Source
from aoi_gym.scenario.system import Scenario


def four(
    mean_gap: float = 1,
    mean_service: float = 1,
    cost: float = 1,
    arrivals: Callable[[float], Law] = Exponential,
    service: Callable[[float], Law] = Exponential,
    model: str = "nonpreemptive",
) -> Scenario:
    """The paper's system of four sources. ``arrivals`` and ``service`` make a law from a mean."""
    rows = [(4, 1, 4, 2), (4, 4 / 3, 2, 1), (1, 2, 4 / 3, 1), (1, 4, 1, 2)]
    sources = tuple(
        Source(
            weight=weight,
            cost=cost * charge,
            arrivals=arrivals(mean_gap * gap),
            service=service(mean_service * delay),
        )
        for weight, gap, delay, charge in rows
    )
    return Scenario(sources, model)


def symmetric(count: int) -> Scenario:
    """The paper's system of equal sources."""
    return Scenario((Source(count=count, cost=1, arrivals=Exponential(2), service=Exponential(1)),))


def _slots(rows: list[tuple[float, float, float]], cost: float) -> Scenario:
    sources = tuple(
        Source(weight=weight, cost=cost, arrival_probability=arrival, success_probability=success)
        for weight, arrival, success in rows
    )
    return Scenario(sources, "slotted")


def slotted(rate: float) -> Scenario:
    """The paper's slotted system, whose busiest source has ``rate`` packets a slot."""
    return _slots(
        [(4, rate, 0.25), (4, rate * 0.75, 0.5), (1, rate / 2, 0.75), (1, rate / 4, 1)], 0
    )


def update_or_wait(service: Law) -> Scenario:
    return Scenario((Source(service=service),), "update-or-wait")


PRESETS: dict[str, tuple[str, Callable[[], Scenario]]] = {
    "paper": ("the paper's four sources, exponential laws", four),
    "symmetric-10": ("ten equal sources", partial(symmetric, 10)),
    "sparse": ("paper with rare packets (μ = 16, γ = 2)", partial(four, 16, 2)),
    "bursty": (
        "paper with lognormal gaps of variance 10",
        partial(four, arrivals=partial(LogNormal, variance=10)),
    ),
    "costly": (
        "paper with c = 1000 and lognormal gaps of variance 1",
        partial(four, cost=1000, arrivals=partial(LogNormal, variance=1)),
    ),
    "jittery": (
        "paper with gamma service of variance 25",
        partial(four, service=partial(Gamma, variance=25)),
    ),
    "preemptive": ("paper with preemption allowed", partial(four, model="preemptive")),
    "slotted": ("four sources on a lossy slotted channel", partial(slotted, 0.2)),
    "slotted-pair": (
        "two slotted sources, 4 per attempt",
        partial(_slots, [(4, 0.5, 0.5), (1, 0.4, 0.9)], 4),
    ),
    "update-or-wait": (
        "one source that generates at will, exponential service",
        partial(update_or_wait, Exponential(1)),
    ),
}
"""Each preset's description and its builder."""
