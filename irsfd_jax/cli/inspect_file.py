"""`irsfd inspect`: what a file holds, and how it would be read."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from irsfd_jax.core.link import Link
from irsfd_jax.errors import counted, percent
from irsfd_jax.files.cascades import misfit, uses_cascade
from irsfd_jax.files.drops import ChannelFile
from irsfd_jax.files.keys import CASCADE, CASCADE_OF, TRUE
from irsfd_jax.files.mapping import Gathered
from irsfd_jax.files.problems import MAPPING_SUFFIXES, read_problem
from irsfd_jax.files.readers import read_contents
from irsfd_jax.model.hardware import TABLES
from irsfd_jax.model.layout import (
    BETWEEN_IRSS,
    DIRECTION_KEYS,
    FIXED,
    HOPS,
    LINK_AXES,
    LISTENER,
    LISTENER_KEYS,
    OWN_LINK,
    SERVING,
    access_keys,
    ends,
)


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="irsfd inspect", description="Show what a file holds, and how it would be read."
    )
    parser.add_argument("path", type=Path, help="a .npz, .npy, .mat or HDF5 file, or a mapping")
    parser.add_argument("--mapping", type=Path, help="a YAML file that describes its layout")
    options = parser.parse_args(arguments)
    if options.path.suffix.lower() not in MAPPING_SUFFIXES:
        contents = read_contents(options.path)
        print(f"{options.path} ({contents.format}) holds")
        _show({name: str(variable) for name, variable in contents.listed().items()})

    problem, gathered = read_problem(options.path, options.mapping)
    file = ChannelFile(str(options.path), problem)
    rows = {"sizes": ", ".join(f"{k}={v}" for k, v in sorted(problem.sizes.items()))}
    rows |= {
        name: _link(name, file, gathered)
        for name in LINK_AXES
        if problem.listeners or LISTENER not in ends(name) or name in gathered.origins
    }
    rows |= {CASCADE_OF[name]: _cascade(name, file, gathered) for name in file.cascaded}
    for key in (key for key in FIXED if getattr(problem, key) is not None):
        rows[key] = f"{gathered.origins[key]}; the solvers keep these phases"
    for key, behind in file.sides.items():
        rows[key] = f"{percent(behind.mean())} of the users, for a STAR surface"
    if problem.truth:
        rows["truth"] = ", ".join(key for key in gathered.arrays if key.startswith(TRUE))
    for key in (x for x in ("data_share", "error_radius_dl") if getattr(problem, x) is not None):
        rows[key] = _span(getattr(problem, key))
    for key in (x for x in SERVING.values() if getattr(problem, x) is not None):
        rows[key] = f"{_span(getattr(problem, key).sum(axis=-1))} of the stations for each user"
    if problem.irs_count > 1:
        rows["irs_count"] = str(problem.irs_count)
    if problem.irs_sizes:
        rows["irs_sizes"] = ", ".join(map(str, problem.irs_sizes))
    if problem.irs_to_irs is not None:
        most = problem.most_reflections or (
            problem.reflection_order and 1 + max(problem.reflection_order)
        )
        paths = f"{counted(most, 'reflection')} at most" if most else "any number of reflections"
        rows[BETWEEN_IRSS] = f"{gathered.origins[BETWEEN_IRSS]}; paths with {paths}"
    for key in (key for name in problem.directions for key in DIRECTION_KEYS[name]):
        rows[key] = _span(getattr(problem, key))
    for key in LISTENER_KEYS if problem.listeners else ():
        rows[key] = _span(getattr(problem, key))
    rows |= {"extra_streams": str(problem.extra_streams)} if problem.extra_streams else {}
    rows |= access_keys(problem.access)
    rows |= {key: _hardware(key, value) for key, value in problem.hardware.given.items()}
    for key, value in problem.objective.given.items():
        rows["objective" if key == "kind" else key] = value if type(value) is str else _span(value)
    snr_db = file.transmit_snr_db({}) + file.typical_gain_db
    snr = f"{snr_db:.1f} dB at the users' mean gain"
    rows["SNR"] = snr if file.typical_gain else "none: the gain is zero"
    print(f"It is read as {counted(problem.drop_shape[0], 'drop')}")
    _show(rows)


def _span(array: ArrayLike) -> str:
    values = np.unique(array)
    return f"{values[0]:.4g}" + (f" to {values[-1]:.4g}" if values[1:].size else "")


def _hardware(key: str, value: Any) -> str:
    if key in TABLES:
        return f"{value.shape[-1]} values of modulus {_span(np.abs(value).round(4))}"
    return str(value).lower() if isinstance(value, bool | str) else _span(value)


def _link(name: str, file: ChannelFile, gathered: Gathered) -> str:
    link, origin = file.problem.links.get(name), gathered.origins.get(name)
    if link is None:
        return "not used" if origin else "absent"
    if origin is None:
        return next((f"from {CASCADE[x]}" for x in HOPS if name in HOPS[x]), "absent")
    gain = file.gains[name].mean()
    real = "" if np.asarray(link.estimate).imag.any() or not gain else "real; "
    return f"{origin}; {real}mean gain {_db(gain)}; {_errors(link, gain)}"


def _cascade(name: str, file: ChannelFile, gathered: Gathered) -> str:
    key, link = CASCADE_OF[name], file.problem.links[name]
    gain = file.gains[key].mean()
    own = replace(link, error_var=link.cascaded_error_var, error_tx=None, error_rx=None)
    text = f"mean gain {_db(gain)}; {_errors(own, gain)}"
    if link.cascade is not None:
        return f"{gathered.origins[key]}; {text}; used as it is"
    if not uses_cascade(name, gathered.arrays) or name not in OWN_LINK.values():
        return f"from its hops; {text}"
    (direction,) = (x for x in OWN_LINK if OWN_LINK[x] == name)
    kept = 1 - misfit(file.problem, direction, gathered.arrays[key]).max()
    return f"{gathered.origins[key]}; {text}; factors into hops that keep {100 * kept:.4g} % of it"


def _show(rows: dict[str, str]) -> None:
    width = max(map(len, rows), default=0)
    print("".join(f"  {name.ljust(width)}  {text}\n" for name, text in rows.items()), flush=True)


def _db(ratio: float) -> str:
    return f"{10 * np.log10(ratio):z.1f} dB" if ratio > 0 else "zero"


def _errors(link: Link, gain: float) -> str:
    if link.cascaded_error_cov is not None:
        return "errors with a covariance across the direct path and the elements"
    if link.error_tx is not None or link.error_rx is not None:
        return "Kronecker errors"
    if link.error_var is None or not link.error_var.any():
        return "exact"
    return f"white errors at {_db(float(link.error_var.mean()) / (gain or 1))} of it"
