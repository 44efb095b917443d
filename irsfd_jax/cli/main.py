"""The entry point."""

import os
import pkgutil
import sys
from concurrent.futures import BrokenExecutor

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from irsfd_jax.cli.compose import CONF, prepared_arguments, run_of
from irsfd_jax.cli.launched import is_local, run_launched_job
from irsfd_jax.cli.messages import errors_in_one_line, notes_once_each
from irsfd_jax.cli.multirun import SweepPlanner
from irsfd_jax.commands import job
from irsfd_jax.errors import note

SUBCOMMANDS = {
    "redraw": "irsfd_jax.commands.redraw:main",
    "inspect": "irsfd_jax.commands.inspect_file:main",
    "export": "irsfd_jax.cli.export:main",
    "score": "irsfd_jax.commands.score:main",
    "benchmark": "irsfd_jax.benchmark.command:main",
}


def task(config: DictConfig) -> str | None:
    settings = HydraConfig.get()
    if settings.mode == RunMode.MULTIRUN:
        return run_launched_job(config, settings)
    with errors_in_one_line():
        run = run_of(config, {})
        if not is_local(settings.launcher):
            launcher = settings.runtime.choices["hydra/launcher"]
            note(f"hydra/launcher={launcher} needs -m. Without it, all runs here, in one process.")
        if settings.sweeper.get("params"):
            note("hydra.sweeper.params needs -m. Without it, those values are not swept.")
        job.run_alone(run)
    return None


@errors_in_one_line()
@notes_once_each()
def main() -> None:
    arguments = sys.argv[1:]
    if arguments and arguments[0] in SUBCOMMANDS:
        pkgutil.resolve_name(SUBCOMMANDS[arguments[0]])(arguments[1:])
        return
    os.environ["HYDRA_FULL_ERROR"] = "1"  # or Hydra would report its errors itself
    sys.argv[1:] = prepared_arguments(arguments)
    SweepPlanner.runs.clear()
    try:
        hydra.main(version_base="1.3", config_path=str(CONF), config_name="config")(task)()
    except job.RunFailed:
        job.report_what_finished(SweepPlanner.runs)
        raise
    except BrokenExecutor:
        job.report_what_finished(SweepPlanner.runs)
        raise job.RunFailed(
            "a job's process died, perhaps for lack of memory. Lower hydra.launcher.n_jobs or "
            "chunk_size, and run the command again to resume."
        ) from None
    job.report(SweepPlanner.runs)
