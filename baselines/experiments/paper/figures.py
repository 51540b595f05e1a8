"""The paper's eight numerical figures, with its parameters, curves and ranges."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from aoi_gym import Scenario, oracle
from aoi_gym.errors import unknown
from aoi_gym.oracle.renewal.program import paper_lower_bound
from aoi_gym.scenario import Exponential, LogNormal, Uniform
from aoi_gym.scenario.presets import four, slotted, symmetric, update_or_wait
from baselines.experiments.paper.curves import BEST_BOUND, Curve, Sweep, run_sweeps
from baselines.runner import Runner

System = Callable[[float], Scenario]
_VALUES: dict[str, tuple[str, str | Callable]] = {
    "upper-bound": (r"$UB_{sr}$", lambda scenario: oracle.paper_upper_bounds(scenario)["sr"]),
    "lower-bound": (r"$LB$", paper_lower_bound),
    "best-bound": ("our bound", BEST_BOUND),
    "sr": (r"$\pi_{sr}$", "sr"),
    "sr-wc": (r"$\pi_{sr}^{wc}$", "sr-wc"),
    "th": (r"$\pi_{th}$", "th"),
    "rd": (r"$\pi_{rd}$", "rd"),
    "max-weight": (r"$\pi_{mw}$", "max-weight"),
    "sd": (r"$\pi_{sd}$", "sd"),
    "optimal-wait": (r"$\pi^\star$", "optimal-wait"),
    "sd-threshold": (r"$\pi_{sd}$", lambda scenario: scenario.mean_service[0]),
    "optimal-threshold": (r"$\pi^\star$", oracle.optimal_threshold),
}


def curves(system: System, names: str, case: str = "") -> list[Curve]:
    """Make a curve on the system for each of the space-separated ``names``, labelled with the ``case``."""
    suffix = f"; {case}" if case else ""
    return [
        Curve(name + suffix, _VALUES[name][0] + suffix, system, _VALUES[name][1])
        for name in names.split()
    ]


def _gaps(mean: float) -> System:
    return lambda variance: four(mean, arrivals=partial(LogNormal, variance=variance))


def _service(variance: float) -> System:
    return lambda mean: four(16, mean, service=partial(LogNormal, variance=variance))


def _costly(cost: float) -> Scenario:
    return four(cost=cost, arrivals=partial(LogNormal, variance=1))


def _exponential(mean: float) -> Scenario:
    return update_or_wait(Exponential(mean))


def _uniform(mean: float) -> Scenario:
    return update_or_wait(Uniform(0, 2 * mean))


_MEAN_SERVICE = r"Mean transmission time $\gamma$"
FIGURES = {
    "sources": Sweep(
        "Number of sources $N$",
        range(1, 11),
        curves(lambda count: symmetric(int(count)), "upper-bound sr th best-bound lower-bound"),
        top=15,
    ),
    "gap-variance": Sweep(
        r"Variance of packet inter-generation time $\sigma^2$",
        range(11),
        curves(_gaps(1), "upper-bound sr", "μ = 1")
        + curves(_gaps(2), "sr", "μ = 2")
        + curves(_gaps(1), "best-bound lower-bound", "μ = 1"),
        top=80,
    ),
    "mean-gap": Sweep(
        r"Mean packet inter-generation time $\mu$",
        (1, 2, *range(3, 31, 3)),
        curves(lambda mean: four(mean, 2), "upper-bound sr sr-wc best-bound lower-bound"),
        top=250,
    ),
    "mean-service": Sweep(
        _MEAN_SERVICE,
        range(1, 11),
        curves(_service(0), "upper-bound")
        + curves(_service(0), "sr", "ν² = 0")
        + curves(_service(4), "sr sr-wc", "ν² = 4")
        + curves(_service(10), "sr", "ν² = 10")
        + curves(_service(0), "best-bound", "ν² = 0")
        + curves(_service(0), "lower-bound"),
    ),
    "cost": Sweep(
        "Cost per transmission $c$",
        (0, 50, *range(100, 1001, 100)),
        curves(_costly, "upper-bound sr sr-wc best-bound lower-bound"),
    ),
    "slotted": Sweep(
        r"Packet generation rate $\mu^{-1}$",
        (0.01, 0.02, 0.03, 0.04, 0.05, 0.075, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35),
        curves(slotted, "sr rd max-weight best-bound lower-bound"),
        top=200,
        y_label="Weighted sum AoI",
        legend_at="upper right",
    ),
    "update-or-wait": Sweep(
        _MEAN_SERVICE,
        range(1, 11),
        curves(_exponential, "sd optimal-wait", "exponential")
        + curves(_uniform, "sd optimal-wait", "uniform"),
        top=20,
        y_label="Age of information",
    ),
    "thresholds": Sweep(
        _MEAN_SERVICE,
        range(1, 11),
        curves(_exponential, "sd-threshold")
        + curves(_exponential, "optimal-threshold", "exponential")
        + curves(_uniform, "optimal-threshold", "uniform"),
        top=10,
        y_label="Threshold",
    ),
}


def reproduce(
    names: Sequence[str], out: Path, runner: Runner, quick: bool = False, overwrite: bool = False
) -> list[Path]:
    """Redraw some figures, or by default all, and return the files written."""
    for name in names:
        if name not in FIGURES:
            raise unknown("figure", name, FIGURES)
    chosen = {name: FIGURES[name] for name in names or FIGURES}
    return run_sweeps(chosen, out, runner, quick, overwrite)
