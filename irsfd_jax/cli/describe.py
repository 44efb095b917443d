"""`irsfd describe`: the link budget and the layout of some settings."""

import argparse
from pathlib import Path

from irsfd_jax.atomic import write_atomically
from irsfd_jax.cli.compose import compose_run
from irsfd_jax.errors import InputError, note
from irsfd_jax.model.hardware import WIRING_KEYS
from irsfd_jax.results.columns import spelled
from irsfd_jax.results.description import Description
from irsfd_jax.results.layout import CREATOR, Layout
from irsfd_jax.scenario.advice import on_idle_settings
from irsfd_jax.simulation.sources import RandomDrops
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
    note(*on_idle_settings([source.scenario for source in sources], has_star))
    first, last = points[0], points[-1]
    keys = [*first.source.identity | last.source.identity, *(f"hardware.{x}" for x in WIRING_KEYS)]
    swept = [key for key in keys if first.settings[key] != last.settings[key]]
    for point in (first, last) if swept else (first,):
        if swept:
            print("At", ", ".join(f"{key}={spelled(key, point.settings[key])}" for key in swept))
        print(Description(point.source.scenario, point.hardware.whole), end="\n\n")
    folder, files = Path(run.output or ""), Layout(first.source.scenario, has_star).files()
    existing = [name for name in files if (folder / name).is_file()]
    if foreign := [x for x in existing if CREATOR.encode() not in (folder / x).read_bytes()]:
        set_aside_foreign(folder, foreign)
    for name, content in files.items():
        write_atomically(folder / name, content)
    print(f"Wrote {folder / 'layout'}.pdf, .png")
