"""One run of the command line, from checked settings to files."""

import sys
from contextlib import closing

from irsfd_jax.progress import ProgressBar
from irsfd_jax.report.publish import publish
from irsfd_jax.runtime import configure_jax
from irsfd_jax.settings import Run
from irsfd_jax.simulation.runner import simulate

# The tests hold single precision to 0.1 % of double up to here.
_CHECKED_SNR_DB = (-10, 50)
_CHECKED_RHO = 10


def run_job(run: Run, config_text: str) -> None:
    run.output.mkdir(parents=True, exist_ok=True)
    configure_jax(run.compilation_cache)
    _note_unchecked_precision(run)
    with closing(ProgressBar(run.experiment.name)) as progress:
        results = simulate(run.points, run.schemes, run.drops, run.chunk_size, progress)
    (run.output / "config.yaml").write_text(config_text, encoding="utf-8")
    print(publish(run.experiment, results, run.output))


def _note_unchecked_precision(run: Run) -> None:
    low, high = _CHECKED_SNR_DB
    if any(
        point.precision == "single"
        and not (low <= point.scenario.snr_db <= high and point.scenario.rho <= _CHECKED_RHO)
        for point in run.points
    ):
        print(
            f"Note: single precision is checked from {low} to {high} dB and up to "
            f"rho={_CHECKED_RHO}. Confirm other points with precision=double.",
            file=sys.stderr,
        )
