"""The `irsfd` command from start to end, each time in a new process."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np

from irsfd_jax.benchmark.timing import Bench, Rows

_IRSFD, _IMPORT_JAX = ["-m", "irsfd_jax"], ["-c", "import jax"]
_SOLVE = """
import dataclasses, irsfd_jax as irs
problem = irs.draw_problem(irs.Scenario{}, 8)
irs.solve(dataclasses.replace(problem, hardware=irs.Hardware({})))
"""
_THREE_POWERS = "scenario.power_bs_dbm=[10,20,30]"
_FIRST_WORKS = {
    "a downlink at three powers": [*_IRSFD, "scenario=downlink", _THREE_POWERS],
    "eight schemes, 32 drops": [*_IRSFD, "snr_db=30", "drops=32"],
    "solve 8 drops of a downlink": ["-c", _SOLVE.format(".downlink()", "")],
    "solve 8 drops with groups": ["-c", _SOLVE.format("(irs_size=16)", "group_size=4")],
}
# A child's peak memory starts at its parent's, so a small process stands between.
_PEAK_OF_COMMAND = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def _run(arguments: list[str], check: bool = True, **settings: str) -> tuple[float, bytes]:
    """The seconds of a new Python process, and what it prints. `settings` join its environment."""
    command, env = [sys.executable, *arguments], os.environ | settings
    with tempfile.TemporaryDirectory() as folder:  # so that no result is found there
        start = time.perf_counter()
        done = subprocess.run(command, capture_output=True, check=check, cwd=folder, env=env)
        return time.perf_counter() - start, done.stdout


def start_up(bench: Bench) -> Rows:
    """Against the import of JAX, which any program that computes must wait for."""
    commands = {
        "import jax": _IMPORT_JAX,
        "irsfd --help": [*_IRSFD, "--help"],
        "a misspelt key": [*_IRSFD, "snr=3"],
    }
    turns = [[_run(x, check=False)[0] for x in commands.values()] for _ in range(bench.repeats)]
    best = np.min(turns, axis=0)
    return [
        {"command": name, "wall_s": each, "in_imports_of_jax": each / best[0]}
        for name, each in zip(commands, best, strict=True)
    ]


def first_answer(bench: Bench) -> Rows:
    """What a newcomer waits for, with an empty and a filled cache of compiled programs."""
    rows = []
    for name, work in _FIRST_WORKS.items():
        turns, commands = [], (_IMPORT_JAX, work, work)
        for _ in range(bench.repeats):
            with tempfile.TemporaryDirectory() as cache:
                turns.append([_run(x, JAX_COMPILATION_CACHE_DIR=cache)[0] for x in commands])
        unit, empty, filled = np.median(turns, axis=0)
        row = {"work": name, "empty_cache_s": empty, "filled_cache_s": filled}
        rows.append(row | {"empty_in_imports_of_jax": empty / unit})
    return rows


def sweep(bench: Bench) -> Rows:
    """Eight schemes at one point."""
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        for run, drops in enumerate([32, 32, *bench.sweep_drops]):
            command = [*_IRSFD, "snr_db=30", f"drops={drops}", f"compilation_cache='{cache}'"]
            wall, peak = _run(["-c", _PEAK_OF_COMMAND, sys.executable, *command])
            row = {"compilation_cache": "filled" if run else "empty", "drops": drops}
            megabytes = int(peak) / (2**20 if sys.platform == "darwin" else 2**10)
            rows.append(row | {"wall_s": wall, "peak_mb": megabytes})
    return rows
