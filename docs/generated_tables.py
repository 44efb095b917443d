"""The manual's tables that follow from the code. They are written into the pages themselves."""

import inspect
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import irsfd_jax as irs
from irsfd_jax import limits
from irsfd_jax.checks import plain
from irsfd_jax.config import keys
from irsfd_jax.config.experiment import Experiment
from irsfd_jax.config.solvers import BUILT_IN
from irsfd_jax.declarations import Setting, declared
from irsfd_jax.files.keys import FIELDS, LINK_PARTS, OPTIONS
from irsfd_jax.model.layout import DESIGN_PARTS, LINKS, SUBCARRIER, Key
from irsfd_jax.results.columns import spelled

_LIMITS = {
    "IRS elements, of all IRSs together": limits.MOST_ELEMENTS,
    "IRS elements, with pilots": limits.MOST_PILOT_ELEMENTS,
    "Pilot frames": limits.MOST_PILOT_FRAMES,
    "Elements of a group": limits.MOST_GROUP,
    "IRSs": limits.MOST_SURFACES,
    "IRS elements, with isotropic scattering or double reflection": limits.MOST_CORRELATED_ELEMENTS,
    "Scattered paths of a link": limits.MOST_PATHS,
    "`most_reflections`": limits.MOST_REFLECTIONS,
    "Subcarriers": limits.MOST_SUBCARRIERS,
    "Antennas of one array": limits.MOST_ANTENNAS,
    "Users in each direction": limits.MOST_USERS,
    "Bits of a phase": limits.MOST_BITS,
    "States of an element": limits.MOST_STATES,
    "Drops for each point": limits.MOST_DROPS,
    "Error draws for each drop": limits.MOST_ERROR_DRAWS,
    "Points of one command, over all its jobs": limits.MOST_POINTS,
    "Bytes of a Hydra config": limits.MOST_CONFIG_BYTES,
    "Bytes of a table of text": limits.MOST_TABLE_BYTES,
    "Characters of any other YAML file": limits.MOST_YAML_CHARACTERS,
    "Values of a mapping in Python": limits.MOST_MAPPING_VALUES,
    "Levels of nesting in any of these": limits.MOST_YAML_LEVELS,
    "Values repeated by YAML aliases or by `${key}`": limits.MOST_ALIASED_VALUES,
}


def renew_tables(folder: Path) -> None:
    tables = _tables()
    for page in folder.glob("*.md"):
        old = page.read_text(encoding="utf-8")
        place = r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)"
        new = re.sub(place, lambda x: f"{x[1]}\n{tables[x[2]]}\n{x[3]}", old, flags=re.DOTALL)
        if new != old:
            page.write_text(new, encoding="utf-8")


def _tables() -> dict[str, str]:
    scenario = dict(declared(irs.Scenario))
    top = {key: scenario.pop(key) for key in keys.TOP_LEVEL}
    summaries = {x: inspect.getdoc(getattr(irs, x)).partition("\n")[0] for x in irs.__all__}
    return {
        "run": _settings(top | declared(keys.RunOptions) | declared(keys.PointOptions)),
        "scenario": _settings(scenario),
        "hardware": _settings(keys.HARDWARE),
        "objective": _settings(declared(irs.Objective)),
        "channels": _settings(declared(keys.FileOptions)),
        "accelerated": _settings(declared(irs.Accelerated)),
        "ewmmse": _settings(declared(irs.EWMMSE)),
        "wmmse": _settings(declared(BUILT_IN["wmmse"])),
        "gradient": _settings(declared(BUILT_IN["projected_gradient"])),
        "experiment": _settings(declared(Experiment)),
        "links": _file_keys(LINKS, "In the paper"),
        "problem_keys": _file_keys(FIELDS | OPTIONS),
        "link_keys": _file_keys(LINK_PARTS),
        "design_keys": _file_keys(DESIGN_PARTS),
        "limits": _table(["What", "At most"], ([k, f"{x:,}"] for k, x in _LIMITS.items())),
        "names": _table(["Name", "Meaning"], ([f"`{k}`", x] for k, x in summaries.items())),
    }


def _settings(settings: Mapping[str, Setting]) -> str:
    def row(key: str, own: Setting) -> list[str]:
        text = re.sub(r"(?<!`)\b[a-z]+(?:_[a-z0-9]+)+\b", r"`\g<0>`", own.text).replace(
            "None", "`null`"
        )
        return [f"`{key}`", f"`{spelled(key, plain(own.shown_default))}`", text]

    return _table(["Key", "Default", "Meaning"], (row(*item) for item in settings.items()))


def _file_keys(rows: Mapping[str, Key], meaning: str = "Meaning") -> str:
    def row(key: str, own: Key) -> list[str]:
        axes = ", ".join(axis for axis in own.axes if axis != SUBCARRIER)
        return [f"`{key}`", own.meaning, axes, own.values.words, str(own.since)]

    heading = ["Key", meaning, "Axes", "Holds", "Version"]
    return _table(heading, (row(*item) for item in rows.items()))


def _table(heading: list[str], rows: Iterable[list[str]]) -> str:
    lines = [heading, ["---"] * len(heading), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)
