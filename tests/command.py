"""Ways to run `irsfd` in tests."""

import subprocess
import sys
from unittest import mock

from irsfd_jax.cli.compose import compose_run
from irsfd_jax.cli.main import main

# A small system, so that the tests of the command share a few quick programs.
TINY = [
    "irs_size=2x2",
    "scenario.bs_tx_antennas=3",
    "scenario.bs_rx_antennas=2",
    "scenario.ul_antennas=2",
    "scenario.dl_antennas=2",
    "scenario.streams_ul=1",
    "scenario.streams_dl=1",
]
# One result, by a solver that is not worth compiling. It needs the fixture `folder`.
TOY = [*TINY, "solver=toy_solvers.fixed", "schemes=FD-IRS-RB", "snr_db=10", "drops=4", "output=out"]


def irsfd(*arguments):
    """Run the command in this process, and return its exit status."""
    with mock.patch.object(sys, "argv", ["irsfd", *map(str, arguments)]):
        try:
            main()
        except SystemExit as stop:
            return stop.code
    return 0


def run_of(*overrides):
    return compose_run(list(overrides))


def start(*arguments, **options):
    """Start the command in a process of its own."""
    command = [sys.executable, "-m", "irsfd_jax", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, text=True, **pipes, **options)


def finish(process):
    """Its exit status and its standard error."""
    try:
        _, errors = process.communicate(timeout=300)
    finally:
        process.kill()
    return process.returncode, errors


def with_a_clock(monkeypatch, seconds_for):
    """The benchmark gets a toy solver that seems to take so long. Returns the solved problems."""
    from irsfd_jax import api
    from irsfd_jax.benchmark import variants
    from tests.toy_solvers import fixed

    solved, solve = [], api.solve
    monkeypatch.setattr(api, "solve", lambda x, *_, **__: solved.append(x) or solve(x, fixed))
    monkeypatch.setattr(variants, "seconds", lambda work: work() and seconds_for(solved[-1]))
    return solved
