"""`irsfd benchmark`: throughput on this device, beside other implementations."""

import argparse
import json
from pathlib import Path
from typing import Any

import jax
from threadpoolctl import threadpool_info

from irsfd_jax import api
from irsfd_jax.atomic import write_atomically
from irsfd_jax.benchmark import sections
from irsfd_jax.benchmark.gpu_compile import gpu_compile
from irsfd_jax.benchmark.hardware import hardware
from irsfd_jax.benchmark.output import as_text, files_of
from irsfd_jax.benchmark.peers import peers
from irsfd_jax.benchmark.race import race
from irsfd_jax.benchmark.single_link import single_link
from irsfd_jax.benchmark.whole_command import start_up, sweep
from irsfd_jax.channels.limits import MOST_DROPS, MOST_ELEMENTS
from irsfd_jax.channels.scenario import Scenario
from irsfd_jax.engine import provenance
from irsfd_jax.engine.cache import use_compilation_cache
from irsfd_jax.engine.devices import on_cpu, worker_count
from irsfd_jax.errors import as_choice, as_count
from irsfd_jax.files.problems import load_problem

_SECTIONS = {
    "throughput": sections.throughput,  # first, so that its first call compiles
    "stages": sections.stages,
    "arithmetic": sections.arithmetic,
    "memory": sections.memory,
    "chunk_size": sections.chunk_size,
    "irs_size": sections.irs_size,
    "precision": sections.precision,
    "kronecker": sections.kronecker,
    "hardware": hardware,
    "peers": peers,
    "single_link": single_link,
    "race": race,
    "start_up": start_up,
    "sweep": sweep,
    "gpu_compile": gpu_compile,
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
    add("--trace", action="store_true", help="also write a JAX profiler trace of both solvers")
    add("--output", type=Path, default=Path("outputs/benchmark"), help="(outputs/benchmark)")
    return parser


def main(arguments: list[str]) -> None:
    options = _parser().parse_args(arguments)
    chosen = {as_choice("section", name, ["all", *_SECTIONS]) for name in options.sections}
    use_compilation_cache(None)  # a cache would hide the compile time
    bench = _bench(options)
    machine = _machine(bench, options.problem)
    write_atomically(options.output / "machine.json", json.dumps(machine, indent=1).encode())
    report = ["\n".join(f"{key}: {value}" for key, value in machine.items())]
    print(report[0])
    for name, section in _SECTIONS.items():
        if (chosen & {name, "all"} or not chosen) and (rows := section(bench)):
            report.append(f"{name}\n{as_text(rows)}")
            print(f"\n{report[-1]}", flush=True)
            files = files_of(name, rows) | {"report.txt": ("\n\n".join(report) + "\n").encode()}
            for file, content in files.items():
                write_atomically(options.output / file, content)
    if options.trace:
        _trace(bench, options.output / "trace")
    print(f"\nWrote {options.output}")


def _bench(options: argparse.Namespace) -> sections.Bench:
    drops = (512 if on_cpu() else 16384) if options.drops is None else options.drops
    return sections.Bench(
        Scenario(),
        None if options.problem is None else load_problem(options.problem),
        as_count("--drops", drops, 1, MOST_DROPS),
        as_count("--repeats", options.repeats),
        [as_count("--irs-sizes", size, 1, MOST_ELEMENTS) for size in options.irs_sizes],
        options.chunk_sizes and [as_count("--chunk-sizes", size) for size in options.chunk_sizes],
        [as_count("--sweep-drops", count, 1, MOST_DROPS) for count in options.sweep_drops],
        as_count("--race-systems", options.race_systems),
    )


def _machine(bench: sections.Bench, problem: Path | None) -> dict[str, Any]:
    blas = {x.get("architecture", x["internal_api"]) for x in threadpool_info()}
    return {
        **provenance.hardware(),
        "threads": worker_count(),
        "blas_kernel": ", ".join(sorted(blas)),
        **provenance.versions(),
        "problem": "the paper's scenario" if problem is None else problem.name,
        "drops": bench.drops,
        "repeats": bench.repeats,
    }


def _trace(bench: sections.Bench, folder: Path) -> None:
    # Two chunks show every operation. A whole batch would make the trace too large to open.
    problem = jax.tree.map(lambda array: array[:64], bench.problem) if on_cpu() else bench.problem
    for name, solver in sections.SOLVERS.items():
        api.solve(problem, solver)
        with jax.profiler.trace(folder / name, create_perfetto_trace=True):
            jax.block_until_ready(api.solve(problem, solver))
