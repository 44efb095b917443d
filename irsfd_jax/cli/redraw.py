"""`irsfd redraw`: the tables and figures again, from the store alone."""

import argparse
from dataclasses import replace
from functools import partial

from irsfd_jax.cli.report import report_on
from irsfd_jax.errors import as_path
from irsfd_jax.results.plan import load_plan
from irsfd_jax.simulation.quantities import METRICS


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="irsfd redraw",
        description="Make the tables and figures of a folder's last run again. Simulates nothing.",
    )
    parser.add_argument("output", type=partial(as_path, "output"), help="the run's output folder")
    parser.add_argument("--metrics", nargs="+", choices=METRICS, help="draw these instead")
    options = parser.parse_args(arguments)
    plan = load_plan(options.output)
    if options.metrics:
        plan = {replace(x, metrics=tuple(options.metrics)): part for x, part in plan.items()}
    report_on(options.output, plan)
