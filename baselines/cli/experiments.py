"""The commands ``reproduce``, ``benchmark`` and ``watch``."""

from pathlib import Path
from typing import Annotated

import typer

from baselines.cli.common import (
    AsJson,
    Force,
    Jobs,
    Load,
    OutFolder,
    Policies,
    ScenarioArgument,
    Seed,
    print_json,
    say,
    working,
)

Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")
]


def reproduce(
    out: OutFolder,
    figures: Annotated[
        list[str] | None,
        typer.Argument(
            help="Any of sources, gap-variance, mean-gap, mean-service, cost, slotted, "
            "update-or-wait and thresholds.",
            show_default="all",
        ),
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Three rough points a curve.")] = False,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    force: Force = False,
) -> None:
    """Redraw the paper's figures, each as PNG, PDF and CSV."""
    with working() as progress:
        from baselines.experiments.paper.figures import reproduce
        from baselines.runner import Runner

        files = reproduce(figures or (), out, Runner(jobs, scheduler, progress), quick, force)
    print(*files, sep="\n")


def benchmark(
    out: OutFolder,
    policy: Policies = None,
    scenario: Annotated[
        list[str] | None,
        typer.Option(
            help="A preset, a file or FILE.py:NAME. May be repeated.", show_default="the suite's"
        ),
    ] = None,
    suite: Annotated[
        str | None,
        typer.Option(
            help="standard; challenge, where learning has something to win; or challenge-1.",
            show_default="standard; with --learner, challenge",
        ),
    ] = None,
    learner: Annotated[
        list[str] | None,
        typer.Option(
            help="ours, ours-with-model, ppo, masked-ppo, dqn, FILE.py:NAME or MODULE:NAME. May be repeated."
        ),
    ] = None,
    seeds: Annotated[
        int | None,
        typer.Option(
            help="How many runs of each learner on each scenario.", show_default="the suite's"
        ),
    ] = None,
    steps: Annotated[
        int | None,
        typer.Option(
            help="The environment steps that each run may take.", show_default="the suite's"
        ),
    ] = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Run the suite for the baselines, your policies and your learners. Run it again to resume."""
    with working() as progress:
        from baselines.cli.tables import show, table
        from baselines.experiments.benchmark import learner_tables
        from baselines.experiments.benchmark.leaderboard import summary_table
        from baselines.experiments.benchmark.run import benchmark
        from baselines.runner import Runner

        report = benchmark(
            policy or (),
            scenario or (),
            out,
            Runner(jobs, scheduler, progress),
            suite=suite or ("challenge" if learner else "standard"),
            learners=learner or (),
            seeds=seeds,
            steps=steps,
        )
    say(f"Wrote {out / 'results.md'} and more; reused {report.pop('reused')} saved cells.")
    if as_json:
        print_json(report)
    else:
        tables = learner_tables.tables(report)[::-1] if learner else [summary_table(report)]
        label = f"This is {learner_tables.suite_label(report)}."
        notes = learner_tables.notes(report) if learner else [label]
        show(*(table(*each, left=2) for each in tables), *notes)
    failures = [row for row in (*report["results"], *report["learners"]) if "error" in row]
    for row in failures:
        say(f"failed: {row.get('policy') or row['learner']} on {row['scenario']}: {row['error']}")
    raise typer.Exit(1 if failures else 0)


def watch(
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="A .png, .pdf, .svg, .jpg or .gif file.")
    ],
    scenario: ScenarioArgument = "paper",
    policy: Policies = None,
    duration: Annotated[
        float | None,
        typer.Option(
            help="The simulated time to draw.", show_default="about 8 updates, or a whole mission"
        ),
    ] = None,
    load: Load = None,
    seed: Seed = 0,
    force: Force = False,
) -> None:
    """Draw what policies do on the same arrivals, one above the other."""
    with working():
        from aoi_gym import load_scenario
        from aoi_gym.scenario.system import at_load
        from baselines.experiments.watching import watch

        system = at_load(load_scenario(scenario), load)
        watch(system, policy or (), out, duration=duration, seed=seed, overwrite=force)
    print(out)
