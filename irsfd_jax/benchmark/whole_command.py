"""The `irsfd` command from start to end, each time in a new process."""

import os
import statistics
import subprocess
import sys
import tempfile
import time

from irsfd_jax.benchmark.timing import Bench, Rows

_IRSFD = [sys.executable, "-m", "irsfd_jax"]
_SOLVE = """
import dataclasses, irsfd_jax as irs
problem = irs.draw_problem(irs.Scenario{}, 8)
irs.solve(dataclasses.replace(problem, hardware=irs.Hardware({})))
"""
_FIRST_WORKS = {
    "a downlink at three powers": [
        *("-m", "irsfd_jax", "scenario=downlink", "scenario.power_bs_dbm=[10,20,30]")
    ],
    "eight schemes, 32 drops": ["-m", "irsfd_jax", "snr_db=30", "drops=32"],
    "solve 8 drops of a downlink": ["-c", _SOLVE.format(".downlink()", "")],
    "solve 8 drops with groups": ["-c", _SOLVE.format("(irs_size=16)", "group_size=4")],
}
# A child's peak memory starts at its parent's, so a small process stands between.
_PEAK_OF_COMMAND = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def start_up(bench: Bench) -> Rows:
    """Against the import of JAX, which any program that computes must wait for."""
    commands = {
        "import jax": [sys.executable, "-c", "import jax"],
        "irsfd --help": [*_IRSFD, "--help"],
        "a misspelt key": [*_IRSFD, "snr=3"],
    }
    times = {name: list[float]() for name in commands}
    for _ in range(bench.repeats):
        for name, command in commands.items():
            start = time.perf_counter()
            subprocess.run(command, capture_output=True, check=False)
            times[name].append(time.perf_counter() - start)
    best = {name: min(each) for name, each in times.items()}
    unit = best["import jax"]
    return [{"command": k, "wall_s": x, "in_imports_of_jax": x / unit} for k, x in best.items()]


def first_answer(bench: Bench) -> Rows:
    """What a newcomer waits for, with an empty and a filled cache of compiled programs."""
    rows = []
    for name, arguments in _FIRST_WORKS.items():
        turns = []
        for _ in range(bench.repeats):
            with tempfile.TemporaryDirectory() as folder:
                settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": folder}
                each = (["-c", "import jax"], arguments, arguments)
                turns.append([_seconds([sys.executable, *x], settings) for x in each])
        unit, empty, filled = map(statistics.median, zip(*turns, strict=True))
        row = {"work": name, "empty_cache_s": empty, "filled_cache_s": filled}
        rows.append(row | {"empty_in_imports_of_jax": empty / unit})
    return rows


def _seconds(command: list[str], settings: dict[str, str]) -> float:
    with tempfile.TemporaryDirectory() as folder:  # so that no result is found there
        start = time.perf_counter()
        subprocess.run(command, capture_output=True, check=True, cwd=folder, env=settings)
        return time.perf_counter() - start


def sweep(bench: Bench) -> Rows:
    """Eight schemes at one point."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for run, drops in enumerate([32, 32, *bench.sweep_drops]):
            command = [*_IRSFD, "snr_db=30", f"drops={drops}"]
            command += [f"output='{folder}/{run}'", f"compilation_cache='{folder}/cache'"]
            start = time.perf_counter()
            peak = int(subprocess.check_output([sys.executable, "-c", _PEAK_OF_COMMAND, *command]))
            row = {"compilation_cache": "filled" if run else "empty", "drops": drops}
            megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
            rows.append(row | {"wall_s": time.perf_counter() - start, "peak_mb": megabytes})
    return rows
