"""The settings that say where a point's drops come from."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from irsfd_jax.channels.conflicts import snr_with_units
from irsfd_jax.channels.scenario import Scenario
from irsfd_jax.errors import InputError, as_number, check_keys
from irsfd_jax.simulation.channel_file import ChannelFile
from irsfd_jax.simulation.file_drops import FileDrops
from irsfd_jax.simulation.random_drops import TOP_LEVEL, RandomDrops
from irsfd_jax.simulation.sources import Source
from irsfd_jax.simulation.spellings import with_coordinates
from irsfd_jax.units import DBM_RANGE, UNITS

FILE_DEFAULTS: dict[str, Any] = {
    "path": None,
    "mapping": None,
    "reference_gain_db": None,
    "alpha": 0.6,
}
_ALSO_FOR_FILES = (*TOP_LEVEL, "scenario.users", "scenario.si_db", "scenario.ul_share")

# The files that one command has read, so that all its points share them.
OpenFiles = dict[str, ChannelFile]


def source_of(config: Mapping[str, Any], files: OpenFiles) -> Source:
    channels, top = config["channels"], {key: config[key] for key in TOP_LEVEL}
    if not channels:
        if top["snr_db"] is not None and (units := _units(config["scenario"])):
            raise snr_with_units(f"scenario.{next(iter(units))}")
        return RandomDrops(_scenario(config["scenario"], top))
    check_keys("channels", channels, FILE_DEFAULTS, required=True)
    given = {key: value for key, value in top.items() if value is not None}
    units = _units(config["scenario"])
    checked = _scenario(
        config["scenario"] | dict.fromkeys(units) if units else config["scenario"], given
    )
    if changed := [key for key in RandomDrops(checked).identity if key not in _ALSO_FOR_FILES]:
        raise InputError(
            f"{changed[0]} has no effect with channels=file. Leave it out, and set weights and "
            "streams in the file or its mapping."
        )
    gain_db = channels["reference_gain_db"]
    return FileDrops(
        _file(channels["path"], channels["mapping"], files),
        checked.snr_db if "snr_db" in given else None,
        checked.rho if "rho" in given else None,
        math.prod(checked.irs_size) if "irs_size" in given else None,
        None if gain_db is None else as_number("channels.reference_gain_db", gain_db, -300, 100),
        as_number("channels.alpha", channels["alpha"], 0, 1),
        checked.users,
        checked.si_db,
        checked.ul_share,
        units,
    )


def _units(section: Any) -> dict[str, float]:
    given = {key: section.get(key) for key in UNITS} if isinstance(section, Mapping) else {}
    return {k: as_number(f"scenario.{k}", x, *DBM_RANGE) for k, x in given.items() if x is not None}


def _scenario(section: Any, top: Mapping[str, Any]) -> Scenario:
    own = {x.name: x.default for x in dataclasses.fields(Scenario) if x.name not in TOP_LEVEL}
    section = with_coordinates(section, own) if isinstance(section, Mapping) else section
    check_keys("scenario", section, own)
    try:
        return Scenario(**section, **top)
    except InputError as error:
        prefix = "" if str(error).startswith(TOP_LEVEL) else "scenario."
        raise InputError(f"{prefix}{error}") from None


def _file(path: Any, mapping: Any, files: OpenFiles) -> ChannelFile:
    if isinstance(path, ChannelFile):
        return path
    if path is None and mapping is None:
        raise InputError("channels=file has no file. Give channels.path=your_file.mat.")
    path = None if path is None else str(path)
    mapping = mapping if mapping is None or isinstance(mapping, Mapping) else str(mapping)
    if (key := repr((path, mapping))) not in files:
        name = " ".join(str(part) for part in (path, mapping) if part)
        files[key] = ChannelFile.read(name, path, mapping)
    return files[key]
