"""`irsfd inspect`: what a file holds, and how it would be read."""

import argparse
from pathlib import Path

import numpy as np

from irsfd_jax.files.problems import MAPPING_SUFFIXES, read_problem
from irsfd_jax.files.readers import read_contents
from irsfd_jax.model.problem import DIRECTION_KEYS, LINK_AXES, Link
from irsfd_jax.simulation.sources import ChannelFile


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
        _show({name: str(variable) for name, variable in contents.listed.items()})

    problem, origins = read_problem(options.path, options.mapping)
    file = ChannelFile(str(options.path), problem)
    rows = {"sizes": ", ".join(f"{k}={v}" for k, v in sorted(problem.sizes.items()))}
    for name in LINK_AXES:
        link = problem.links.get(name)
        if link is None or name not in origins:
            rows[name] = "not used" if name in origins else "absent"
        else:
            gain = file.gains[name].mean()
            rows[name] = f"{origins[name]}; mean gain {_db(gain)}; {_errors(link, gain)}"
    for key in (key for name in problem.directions for key in DIRECTION_KEYS[name]):
        values = np.unique(getattr(problem, key))
        rows[key] = f"{values[0]:.4g}" + (f" to {values[-1]:.4g}" if values[1:].size else "")
    rows["SNR"] = f"{file.transmit_snr_db + file.typical_gain_db:.1f} dB at the users' mean gain"
    print(f"It is read as {problem.drop_shape[0]} drops")
    _show(rows)


def _show(rows: dict[str, str]) -> None:
    width = max(map(len, rows), default=0)
    print("".join(f"  {name.ljust(width)}  {text}\n" for name, text in rows.items()), flush=True)


def _db(ratio: float) -> str:
    return f"{10 * np.log10(ratio):.1f} dB" if ratio > 0 else "zero"


def _errors(link: Link, gain: float) -> str:
    if link.error_tx is not None or link.error_rx is not None:
        return "Kronecker errors"
    if link.error_var is None or not link.error_var.any():
        return "exact"
    return f"white errors at {_db(float(link.error_var.mean()) / (gain or 1))} of it"
