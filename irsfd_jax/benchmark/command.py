"""`irsfd benchmark`: throughput on this device, beside other implementations."""

import argparse
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import pandas
from matplotlib.ticker import FuncFormatter, NullFormatter
from threadpoolctl import threadpool_info

from irsfd_jax import api
from irsfd_jax.atomic import write_atomically
from irsfd_jax.benchmark.new_device import first_run, gpu_compile
from irsfd_jax.benchmark.peers import peers
from irsfd_jax.benchmark.race import race, station_race
from irsfd_jax.benchmark.robust import robust
from irsfd_jax.benchmark.sections import arithmetic, memory, stages, steps, throughput
from irsfd_jax.benchmark.single_link import single_link
from irsfd_jax.benchmark.timing import SOLVERS, Bench, Rows
from irsfd_jax.benchmark.variants import GRIDS, KINDS
from irsfd_jax.benchmark.whole_command import first_answer, start_up, sweep
from irsfd_jax.checks import as_choice, as_count
from irsfd_jax.engine.devices import machine, on_cpu, versions, worker_count
from irsfd_jax.engine.effort import Effort, compiling_with
from irsfd_jax.engine.programs import use_compilation_cache
from irsfd_jax.errors import RunFailed
from irsfd_jax.files.problems import load_problem
from irsfd_jax.limits import MOST_DROPS, MOST_ELEMENTS
from irsfd_jax.results.curves import Look
from irsfd_jax.results.figures import column_figure, line_style
from irsfd_jax.results.tables import aligned, as_csv

_SECTIONS: dict[str, Callable[[Bench], Rows]] = {
    **{x.__name__: x for x in (throughput, stages, arithmetic, memory)},  # the first compiles
    **GRIDS,
    **{
        x.__name__: x
        for x in (
            peers,
            single_link,
            robust,
            race,
            station_race,
            steps,
            start_up,
            first_answer,
            sweep,
        )
    },
    **{x.__name__: x for x in (gpu_compile, first_run)},
}
# A figure's axes: the column, and its label.
_TIME = "us_per_drop", "Time for a drop (µs)"
_FIGURES = {
    "chunk_size": (("chunk_size", "Drops in a chunk"), _TIME),
    "irs_size": (("irs_elements", "IRS elements"), _TIME),
    "peers": (
        ("ms_per_drop", "Time for a drop (ms)"),
        ("percent_of_best", "Mean bound (% of the best here)"),
    ),
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="irsfd benchmark",
        description="Time both solvers beside a NumPy baseline. Run nothing else meanwhile.",
    )
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help=f"all, or some of: {', '.join(_SECTIONS)}")
    add("--drops", type=float, help="in a batch (512 on a CPU, 16384 on a GPU)")
    add("--repeats", type=float, default=5, help="timings whose median is reported (5)")
    add("--problem", type=Path, help="a problem file, in place of the paper's scenario")
    add("--irs-sizes", type=float, nargs="+", default=[16, 100, 300, 1000], metavar="ELEMENTS")
    add("--chunk-sizes", type=float, nargs="+", metavar="DROPS")
    add("--sweep-drops", type=float, nargs="+", default=[1000, 10000], metavar="DROPS")
    add("--race-systems", type=float, default=33, help="of 12 scenarios each (33)", metavar="COUNT")
    kinds = f"for first_run and gpu_compile: all of {', '.join(KINDS)}"
    add("--kinds", nargs="+", default=[*KINDS], metavar="KIND", help=kinds)
    cache = "keep compiled programs there. Times of compiling are then those of loading"
    add("--compilation-cache", metavar="FOLDER", help=cache)
    add("--trace", action="store_true", help="also write a JAX profiler trace of both solvers")
    add("--output", type=Path, default=Path("outputs/benchmark"), help="(outputs/benchmark)")
    return parser


@compiling_with(Effort.FULL)  # a few drops stand for a large job
def main(arguments: list[str]) -> None:
    options = _parser().parse_args(arguments)
    chosen = {as_choice("section", name, ["all", *_SECTIONS]) for name in options.sections}
    use_compilation_cache(options.compilation_cache)
    bench = _bench(options)
    machine = _machine(bench, options.problem) | {"cached": bool(options.compilation_cache)}
    write_atomically(options.output / "machine.json", json.dumps(machine, indent=1).encode())
    report = ["\n".join(f"{key}: {value}" for key, value in machine.items())]
    print(report[0])
    for name, section in _SECTIONS.items():
        if (chosen & {name, "all"} or not chosen) and (rows := section(bench)):
            report.append(f"{name}\n{_as_text(rows)}")
            print(f"\n{report[-1]}", flush=True)
            files = _files_of(name, rows) | {"report.txt": ("\n\n".join(report) + "\n").encode()}
            for file, content in files.items():
                write_atomically(options.output / file, content)
            if not all(row.get("agrees", True) for row in rows):
                raise RunFailed(
                    "this device's rates are not the CPU's. Do not rely on it, and send us "
                    f"{options.output / 'report.txt'}."
                )
    if options.trace:
        _trace(bench, options.output / "trace")
    print(f"\nWrote {options.output}")


def _bench(options: argparse.Namespace) -> Bench:
    drops = (512 if on_cpu() else 16384) if options.drops is None else options.drops
    drops = as_count("--drops", drops, 1, MOST_DROPS)
    usual_chunks = [8, 16, 32, 64, 256] if on_cpu() else [256, 1024, 4096, 16384]
    chunks = (as_count("--chunk-sizes", size) for size in options.chunk_sizes or usual_chunks)
    return Bench(
        drops,
        None if options.problem is None else load_problem(options.problem),
        as_count("--repeats", options.repeats),
        [as_count("--irs-sizes", size, 1, MOST_ELEMENTS) for size in options.irs_sizes],
        sorted({min(size, drops) for size in chunks}),
        [as_count("--sweep-drops", count, 1, MOST_DROPS) for count in options.sweep_drops],
        as_count("--race-systems", options.race_systems),
        [as_choice("--kinds", name, KINDS) for name in options.kinds],
    )


def _machine(bench: Bench, problem: Path | None) -> dict[str, Any]:
    blas = {x.get("architecture", x["internal_api"]) for x in threadpool_info()}
    return {
        **machine(),
        "threads": worker_count(),
        "blas_kernel": ", ".join(sorted(blas)),
        **versions(),
        "problem": "the paper's scenario" if problem is None else problem.name,
        "drops": bench.drops,
        "repeats": bench.repeats,
    }


def _trace(bench: Bench, folder: Path) -> None:
    # Two chunks show every operation. A whole batch would make the trace too large to open.
    problem = jax.tree.map(lambda array: array[:64], bench.problem) if on_cpu() else bench.problem
    for name, solver in SOLVERS.items():
        api.solve(problem, solver)
        with jax.profiler.trace(folder / name, create_perfetto_trace=True):
            jax.block_until_ready(api.solve(problem, solver))


def _as_text(rows: Rows) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:.4g}" if abs(value) < 1e4 else f"{value:.0f}"
        return str(value)

    return aligned([list(rows[0]), *([cell(value) for value in row.values()] for row in rows)])


def _files_of(section: str, rows: Rows) -> dict[str, bytes]:
    table = pandas.DataFrame(rows)
    files = {f"{section}.csv": as_csv(table)}
    if section not in _FIGURES:
        return files
    (x, x_label), (y, y_label) = _FIGURES[section]
    with column_figure(files, section) as axes:
        for n, (solver, line) in enumerate(table.groupby("solver", sort=False)):
            axes.plot(line[x], line[y], label=solver, **line_style(Look(n, 1, n, 0)))
        axes.set(xlabel=x_label, ylabel=y_label, xscale="log")
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
        if section == "irs_size":
            axes.set_yscale("log")
        elif section == "chunk_size":
            axes.set_xticks(sorted(set(table[x])))
            axes.set_ylim(bottom=0)
    return files
