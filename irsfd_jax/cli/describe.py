"""`irsfd describe` shows the link budget and the layout, and `irsfd picture` a design's beams."""

import argparse
from pathlib import Path

import jax
import numpy as np

from irsfd_jax.atomic import write_atomically
from irsfd_jax.checks import as_count
from irsfd_jax.cli.compose import compose_run
from irsfd_jax.engine.effort import compiling_with
from irsfd_jax.engine.programs import use_compilation_cache
from irsfd_jax.errors import InputError, RunFailed, note
from irsfd_jax.files.access_checks import check_one_slot
from irsfd_jax.files.problems import load_design
from irsfd_jax.model.hardware import WIRING_KEYS
from irsfd_jax.results.columns import spelled
from irsfd_jax.results.description import Description
from irsfd_jax.results.layout import CREATOR, Layout
from irsfd_jax.results.pictures import Pictures, check_geometry
from irsfd_jax.scenario.advice import on_settings
from irsfd_jax.simulation.compiling import with_shortcuts
from irsfd_jax.simulation.sources import RandomDrops
from irsfd_jax.solvers.interface import Status
from irsfd_jax.store.plan import set_aside_foreign


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="irsfd describe",
        description="Print the link budget of these settings, and draw their layout into the "
        "output folder. Of a sweep, it shows the first point and the last. Simulates nothing.",
    )
    parser.add_argument("settings", nargs="*", metavar="key=value", help="as for irsfd")
    run = compose_run(parser.parse_args(arguments).settings, default_experiment="one_point")
    points = run.sweep.points
    sources = [x.source for x in points if isinstance(x.source, RandomDrops)]
    if not sources:
        raise InputError("A channel file has no geometry. irsfd inspect FILE shows its gains.")
    has_star = any(point.hardware.whole.star for point in points)
    note(*on_settings([source.scenario for source in sources], has_star))
    first, last = points[0], points[-1]
    keys = [*first.source.identity | last.source.identity, *(f"hardware.{x}" for x in WIRING_KEYS)]
    both = first.settings.keys() & last.settings.keys()  # a link may be at one point only
    swept = [key for key in keys if key in both and first.settings[key] != last.settings[key]]
    for point in (first, last) if swept else (first,):
        if swept:
            print("At", ", ".join(f"{key}={spelled(key, point.settings[key])}" for key in swept))
        print(Description(point.source.scenario, point.hardware.whole), end="\n\n")
    _write(Path(run.output or ""), Layout(first.source.scenario, has_star).files())


def picture(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="irsfd picture",
        description="Draw the beam patterns and the power map of one drop's design into the output "
        "folder. It is the design of the first scheme, at one point.",
    )
    parser.add_argument("settings", nargs="*", metavar="key=value", help="as for irsfd")
    parser.add_argument("--drop", type=int, default=0, help="counted from 0 (0)")
    parser.add_argument("--design", type=Path, help="a file of your own, for the drops of export")
    options = parser.parse_intermixed_args(arguments)
    run = compose_run(options.settings, default_experiment="one_point")
    point, scheme = run.sweep.only_point(), run.sweep.schemes[0]
    if not isinstance(point.source, RandomDrops):
        raise InputError("A channel file has no geometry. Give a scenario.")
    if scheme.duplex == "HD":
        raise InputError(f"{scheme.label} has a design for each slot. Give a scheme with FD.")
    check_one_slot(point.source.access)
    check_geometry(scenario := point.source.scenario)
    use_compilation_cache(run.compilation_cache)
    (point,) = with_shortcuts([point], [scheme], [1], [1])
    with point.in_its_precision(), compiling_with(point.shortcuts.other_effort):
        if options.design:
            design = load_design(options.design)
        else:
            rows = np.array([as_count("--drop", options.drop, 0)])
            (slot,) = point.slots(scheme, point.source.draw(point.seed, rows), rows)
            (solution,) = point.solve(scheme, [slot], rows)
            if (status := Status(int(solution.status[0]))) >= Status.FAILED:
                raise RunFailed(
                    f"drop {options.drop} is {status.name.lower()}. Try another --drop."
                )
            design = jax.tree.map(lambda x: x[0], point.as_applied(scheme, slot, solution.design))
        pictures = Pictures(scenario, point.hardware.whole, design, options.drop, point.seed)
        _write(Path(run.output or ""), pictures.files())


def _write(folder: Path, files: dict[str, bytes]) -> None:
    existing = [name for name in files if (folder / name).is_file()]
    if foreign := [x for x in existing if CREATOR.encode() not in (folder / x).read_bytes()]:
        set_aside_foreign(folder, foreign)
    for name, content in files.items():
        write_atomically(folder / name, content)
    for stem in dict.fromkeys(Path(name).stem for name in files):
        print(f"Wrote {folder / stem}.pdf, .png")
