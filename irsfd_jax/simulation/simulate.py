"""`simulate`: a whole sweep, from Python."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import jax

from irsfd_jax.channels.scenario import Scenario
from irsfd_jax.engine.kernels import Solver
from irsfd_jax.errors import note
from irsfd_jax.model.hardware import Hardware
from irsfd_jax.model.problem import Problem
from irsfd_jax.results.findings import about_failures
from irsfd_jax.results.results import Results
from irsfd_jax.simulation import job
from irsfd_jax.simulation.arguments import runs_of


def simulate(
    channels: Scenario | Problem | Mapping[str, Scenario | Problem],
    sweep: Mapping[str, Any] | None = None,
    *,
    schemes: str | Iterable[str] = "auto",
    solver: Solver | str | Mapping[str, Solver | str] | None = None,
    hardware: Hardware | Mapping[str, Any] | None = None,
    drops: int | None = None,
    seed: int = 0,
    output: str | os.PathLike[str] | None = None,
    half_width: float | None = None,
    error_draws: int = 8,
    by: str | Iterable[str] | None = None,
    experiment: Mapping[str, Any] | None = None,
    precision: str | None = None,
    chunk_size: int | None = None,
    compilation_cache: str | os.PathLike[str] | None = "auto",
    progress: bool = True,
) -> Results:
    """Every scheme and solver at every combination of the swept values, on the same drops.

    `sweep` maps settings, by their keys on the command line, to their values. The other arguments
    are the command's settings of the same names, and give the same numbers. A dict labels several
    channels or solvers. The solver is `Accelerated()` unless given, `drops` is 400 or all of a
    problem's, and the precision is JAX's. `by` names the settings whose values are compared drop by
    drop, and share a figure. With an `output`, a second call computes only what is new.
    """
    double = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    config = {
        "schemes": schemes,
        "hardware": hardware,
        "drops": drops,
        "seed": seed,
        "output": output,
        "half_width": half_width,
        "error_draws": error_draws,
        "by": by,
        "experiment": {} if experiment is None else experiment,
        "precision": ("double" if double else "single") if precision is None else precision,
        "chunk_size": chunk_size,
        "compilation_cache": compilation_cache,
    }
    runs = runs_of(channels, {} if sweep is None else sweep, solver, config)
    for run in runs:
        job.check_fits(run)
    job.announce(runs)
    store = job.store_of(runs[0])
    for run in runs:
        job.compute(run, store, progress)
    outcome = job.conclude(runs, store)
    if failing := [series for series in outcome.series if series.failed.any()]:
        note(about_failures(failing))
    return Results(outcome)
