"""The entry point. JAX is imported only once Hydra has accepted the command."""

import atexit
import gc
import io
import os
import pkgutil
import sys
from concurrent.futures import BrokenExecutor

import hydra
from omegaconf import DictConfig

from irsfd_jax.cli.compose import prepared_arguments, with_scenarios_swept
from irsfd_jax.cli.messages import errors_in_one_line, notes_once_each
from irsfd_jax.errors import RunFailed
from irsfd_jax.paths import CONF

SUBCOMMANDS = {
    "redraw": "irsfd_jax.cli.report:redraw",
    "describe": "irsfd_jax.cli.describe:main",
    "picture": "irsfd_jax.cli.describe:picture",
    "inspect": "irsfd_jax.cli.inspect_file:main",
    "export": "irsfd_jax.cli.exchange:export",
    "score": "irsfd_jax.cli.exchange:score",
    "benchmark": "irsfd_jax.benchmark.command:main",
}


def task(config: DictConfig) -> str | None:
    from irsfd_jax.cli.multirun import run_job

    return run_job(config)


@errors_in_one_line()
@notes_once_each()
def main() -> None:
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # jobs may share a GPU
    # Imports and tracing make millions of objects that last. Search them seldom.
    gc.set_threshold(100_000, 20, 100)
    atexit.register(gc.freeze)
    # A thread that imports or traces would hold up the others for 5 ms at each file that they read.
    sys.setswitchinterval(2e-4)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a Windows code page has no g₀ or θ
            stream.reconfigure(errors="backslashreplace")
    arguments = sys.argv[1:]
    if arguments and arguments[0] in SUBCOMMANDS:
        pkgutil.resolve_name(SUBCOMMANDS[arguments[0]])(arguments[1:])
        return
    os.environ["HYDRA_FULL_ERROR"] = "1"  # or Hydra would report its errors itself
    sys.argv[1:] = with_scenarios_swept(prepared_arguments(arguments))
    try:
        hydra.main(version_base="1.3", config_path=str(CONF), config_name="config")(task)()
    except (RunFailed, BrokenExecutor) as error:
        _report_multirun(whole=False)
        if isinstance(error, RunFailed):
            raise
        raise RunFailed(
            "a job's process died, perhaps for lack of memory. Lower hydra.launcher.n_jobs or "
            "chunk_size, and run the command again to resume."
        ) from None
    _report_multirun(whole=True)


def _report_multirun(whole: bool) -> None:
    if multirun := sys.modules.get("irsfd_jax.cli.multirun"):  # Hydra imports it for any run
        multirun.SweepPlanner.report(whole)
