"""The entry point."""

import os
import pkgutil
import sys

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from irsfd_jax.cli.compose import CONF, prepared_arguments, run_of
from irsfd_jax.cli.messages import errors_in_one_line
from irsfd_jax.cli.multirun import SweepPlanner
from irsfd_jax.commands import job

SUBCOMMANDS = {
    "redraw": "irsfd_jax.commands.redraw:main",
    "inspect": "irsfd_jax.commands.inspect_file:main",
    "export": "irsfd_jax.cli.export:main",
    "score": "irsfd_jax.commands.score:main",
    "benchmark": "irsfd_jax.benchmark.command:main",
}


def task(config: DictConfig) -> None:
    if HydraConfig.get().mode == RunMode.MULTIRUN:
        job.compute(run_of(config, {}))  # the launcher brings any error back to `main`
    else:
        with errors_in_one_line():
            job.run_alone(run_of(config, {}))


@errors_in_one_line()
def main() -> None:
    arguments = sys.argv[1:]
    if arguments and arguments[0] in SUBCOMMANDS:
        pkgutil.resolve_name(SUBCOMMANDS[arguments[0]])(arguments[1:])
        return
    os.environ["HYDRA_FULL_ERROR"] = "1"  # or Hydra would report its errors itself
    sys.argv[1:] = prepared_arguments(arguments)
    SweepPlanner.runs.clear()
    hydra.main(version_base="1.3", config_path=str(CONF), config_name="config")(task)()
    job.report(SweepPlanner.runs)
