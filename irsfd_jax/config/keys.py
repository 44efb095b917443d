"""The keys of the command line and of `sweep`, and the settings that only a run has."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from irsfd_jax.checks import as_path
from irsfd_jax.declarations import (
    CHECKED_IN_USE,
    FLAG,
    Kind,
    Settings,
    choice,
    count,
    declared,
    number,
    setting,
    twins,
)
from irsfd_jax.errors import InputError, suggest
from irsfd_jax.limits import MOST_DROPS, MOST_ERROR_DRAWS
from irsfd_jax.model.hardware import IRS, Hardware
from irsfd_jax.model.objective_settings import MOST_MIN_RATE, RATE_UNIT, Objective
from irsfd_jax.scenario.kinds import ALL_LINKS, COORDINATES
from irsfd_jax.scenario.settings import Scenario

# The name of a whole scenario. It is a label: the settings under it determine the results.
SCENARIO = "scenario"
# The scenario's settings that the command line has at its top level.
TOP_LEVEL = ("snr_db", "rho", "irs_size")
# Hydra cannot set a list's entry by name, so single coordinates go into this section of a scenario.
MOVES = "coordinates"
FILES_OWN = "file"  # as the value of a setting of the hardware, the objective or the access
DRAWN = "standard"  # as the value of a Rician factor that a standard's law draws
KIND = "objective.kind"
MODEL, PARAMETERS = "scenario.channel_model", "scenario.model_parameters"
THRESHOLD, KEEP_DESIGNS = "outage_threshold", "keep_designs"


def _as_folder(name: str, value: object) -> Path | None:
    if value == "" or not isinstance(value, str | os.PathLike | int | float | None):
        raise InputError(f"{name}={value} is not allowed. Name one folder.")
    return None if value is None else as_path(name, value)


@dataclass(frozen=True, kw_only=True)
class PointOptions(Settings):
    error_draws: int = setting(8, count(1, MOST_ERROR_DRAWS), "Draws of the errors in each drop")
    seed: int = setting(0, count(0), "Seed", "The same seed gives the same drops.")
    precision: str = setting("single", choice("single", "double"), "Precision, single or double")
    outage_threshold: float | None = setting(
        None,
        number(1e-9, MOST_MIN_RATE, RATE_UNIT),
        "Outage threshold",
        "A user below it is in outage. None is that user's minimum rate. It changes no design.",
    )


@dataclass(frozen=True, kw_only=True)
class RunOptions(Settings):
    # fmt: off
    schemes: Any = setting(
        "auto", CHECKED_IN_USE, "The schemes to run", "`all` is the paper's eight. So is `auto`, "
        "but with one direction it is `IRS`, `random-phases` and `no-IRS`. A dict gives each "
        "solver its own.")
    compare_with: Any = setting(
        None, CHECKED_IN_USE, "Other solvers", "They run on the same drops, at their defaults.")
    drops: int = setting(400, count(1, MOST_DROPS), "Drops for each point")
    half_width: float | None = setting(
        None, number(1e-9, unit="bit/s/Hz"), "Half-width",
        "A result stops early once all its 95 % intervals are this narrow. With another objective "
        "than the sum rate, it is that of the objective's value, in its unit.")
    own_metrics: Any = setting(
        None, CHECKED_IN_USE, "Your own metrics",
        "Each is a function of a drop's problem and design. A dict gives them other names.")
    keep_designs: bool = setting(
        False, FLAG, "Whether the store keeps the designs", "`Results.solution` reads them.")
    chunk_size: int | None = setting(None, count(), "Drops at once", "None suits the device.")
    output: Path | None = setting(
        "outputs/${experiment.name}", Kind(_as_folder), "Output folder", "`~` is your home.")
    compilation_cache: str | None = setting(
        "auto", Kind(lambda _, x: str(x) if x else None), "Folder for compiled programs",
        "`auto` is `~/.cache/irsfd-jax`, and None keeps none.")
    # fmt: on


@dataclass(frozen=True, kw_only=True)
class HardwareOptions(Settings):
    # fmt: off
    irs_power_share: float | None = setting(
        None, number(0, 1 - 1e-6), "The active IRS's share of the power",
        "It is taken from every transmitter, in place of power_irs. 0 is a passive IRS.", needs=IRS,
        legend="active, {percent:g} % of the power", words={"0": "passive", "null": "passive"})
    aware: bool = setting(
        True, FLAG, "Design aware of the hardware",
        "`false` designs for ideal hardware, with no paths between elements.",
        words={"true": "aware", "false": "unaware"})
    # fmt: on


@dataclass(frozen=True, kw_only=True)
class FileOptions(Settings):
    # fmt: off
    path: Any = setting(
        None, CHECKED_IN_USE, "Channel file", "A .npz, .npy, .mat or HDF5 file, or a mapping.")
    mapping: Any = setting(None, CHECKED_IN_USE, "Mapping", "It describes another layout.")
    truth: Any = setting(
        None, CHECKED_IN_USE, "True channels",
        "A file or a mapping for the same drops. Designs are judged on it.")
    errors: str = setting(
        "stated", choice("stated", "measured"), "Error levels",
        "With `measured`, they come from the estimates and the truth.",
        words={"stated": "stated errors", "measured": "measured errors"})
    reference_gain_db: float | None = setting(
        None, number(-300, 100, "dB"), "Reference gain",
        "snr_db refers to it. None is the users' mean gain.")
    alpha: float = setting(0.6, number(0, 1), "Decay α of the CSI errors", "See rho.")
    # fmt: on


def key_of_scenario(name: str) -> str:
    return name if name in TOP_LEVEL else f"scenario.{name}"


# The two spellings of one level.
TWINS = twins(Hardware) | twins(Objective)
HARDWARE = declared(Hardware) | declared(HardwareOptions)
# All that can differ between the points of a sweep, but for a solver's own arguments.
POINT_SETTINGS = {
    **{key_of_scenario(name): x for name, x in declared(Scenario).items()},
    **{f"hardware.{name}": x for name, x in HARDWARE.items()},
    **{f"objective.{name}": x for name, x in declared(Objective).items()},
    **{f"channels.{name}": x for name, x in declared(FileOptions).items()},
    **declared(PointOptions),
}


def kind_of(key: str) -> Kind:
    return POINT_SETTINGS[key].kind if key in POINT_SETTINGS else CHECKED_IN_USE


def position_of(key: str) -> str | None:
    """The position of which this key is one coordinate."""
    whole, _, part = key.rpartition(".")
    return whole if part in COORDINATES and kind_of(whole).parts == COORDINATES else None


def key_for_value(key: str, is_mapping: bool) -> str:
    """One number for a setting that links have is for all links."""
    return f"{key}.{ALL_LINKS}" if ALL_LINKS in kind_of(key).parts and not is_mapping else key


def section(config: Mapping[str, Any], name: str) -> dict[str, Any]:
    prefix = f"{name}."
    return {key.removeprefix(prefix): x for key, x in config.items() if key.startswith(prefix)}


@contextmanager
def in_section(name: str, keys: Iterable[str]) -> Iterator[None]:
    """An error that starts with one of `keys` gets the section's name before it."""
    try:
        yield
    except InputError as error:
        prefix = f"{name}." if str(error).startswith(tuple(keys)) else ""
        raise InputError(f"{prefix}{error}") from None


def setting_named(role: str, name: object, keys: Iterable[str]) -> str:
    """The key that `name` spells. Its section may be left out where that is unambiguous."""
    known, word = list(dict.fromkeys(keys)), str(name).lower().removesuffix(".all")
    word = {"irs_elements": "irs_size", "objective": KIND}.get(word, word)
    exact = [key for key in known if key.lower() == word]
    near = [key for key in known if key.lower().endswith(f".{word}") or word == f"scenario.{key}"]
    factor = [key for key in near if key == f"scenario.rician.{word}"]  # a link's name alone
    if len(found := exact or factor or near) != 1:
        raise InputError(f"{role}={name} is unknown. {suggest(str(name), found or known)}")
    return found[0]
