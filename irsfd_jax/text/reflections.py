"""A table of measured reflections as complex θ. Its heading gives the columns and their units."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Complex, Float

from irsfd_jax.errors import InputError, note
from irsfd_jax.text.tables import Column, read_blocks

# The first role that has one of a heading's words is that column's.
_ROLES = {
    "real": "re real",
    "imaginary": "im imag imaginary",
    "phase": "phase phases angle ang arg phi φ ϕ ∠ ° º deg degree degrees rad radian radians",
    "loss": "loss losses attenuation il",
    "power": "power efficiency ²",
    "amplitude": "amplitude amplitudes amp ampl magnitude mag abs modulus gain beta β db |",
    "frequency": "frequency freq hz khz mhz ghz thz",
}
_ADVICE = (
    "Name two columns amplitude (or amplitude_dB, loss_dB) and phase_deg (or phase_rad), "
    "or real and imag."
)


def read_reflections(path: Path) -> Complex[np.ndarray, " entry"]:
    block, *others = read_blocks(path)
    if others:
        line = min((others[0].columns or others[0].labels)[0].cells)
        raise InputError(
            f"{path} has text between its rows, above line {line}. Keep one table in the file, "
            "and start a comment with #."
        )
    columns = _by_role(path, block.columns, block.empty)
    if "complex" in columns:
        return np.array(columns["complex"].values(path))
    if columns.keys() == {"real", "imaginary"}:
        return _real(path, columns["real"]) + 1j * _real(path, columns["imaginary"])
    (role,) = columns.keys() - {"phase"}
    return _amplitudes(path, role, columns[role]) * np.exp(1j * _radians(path, columns["phase"]))


def _words(column: Column) -> set[str]:
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", column.name.replace("^2", "²"))
    return set(re.findall(r"[a-z]+|[^\sa-z\d_]", name.lower()))


def _by_role(path: Path, columns: list[Column], empty: Sequence[str]) -> dict[str, Column]:
    found: dict[str, list[Column]] = {}
    for column in columns:
        own = (role for role, words in _ROLES.items() if _words(column) & set(words.split()))
        found.setdefault("complex" if column.is_complex else next(own, ""), []).append(column)
    for column in found.pop("frequency", []):
        if len(set(column.values(path))) > 1:
            raise InputError(f"{path} has several frequencies. Keep the rows of one.")
    unknown = found.pop("", [])
    sizes = [role for role in ("amplitude", "loss", "power") if role in found]
    if len(columns) == 2 and unknown and found.keys() <= {"phase", *sizes}:
        for role, is_there in (("amplitude", sizes), ("phase", "phase" in found)):
            if not is_there:
                found[role] = [unknown.pop(0)]
        sizes = sizes or ["amplitude"]
    if len(columns) == 1 and unknown:  # real numbers alone, as of one bit
        found["complex"] = unknown
    for roles in (["complex"], ["real", "imaginary"], [*sizes[:1], "phase"] if sizes else []):
        if roles and all(len(found.get(role, [])) == 1 for role in roles):
            return {role: found[role][0] for role in roles}
    names = ", ".join(column.name or "one with no name" for column in columns) or "none"
    remedy = f"The column {empty[0]} is empty: give its values." if empty else _ADVICE
    raise InputError(f"{path}: cannot tell θ from its columns of numbers ({names}). {remedy}")


def _real(path: Path, column: Column) -> Float[np.ndarray, " entry"]:
    return np.real(column.values(path))


def _amplitudes(path: Path, role: str, column: Column) -> Float[np.ndarray, " entry"]:
    values, words = _real(path, column), _words(column)
    if "db" in words:
        # Some write a loss with a minus sign.
        is_loss = role == "loss" and values.max() > 0
        return np.asarray(10 ** ((-values if is_loss else values) / 20))
    if role == "loss":
        raise InputError(f"{path}: the column {column.name} has no unit. {_ADVICE}")
    values = values / (100 if words & {"%", "percent"} else 1)
    if values.min() < 0 or values.max() > 2:
        raise InputError(
            f"{path} has amplitudes from {values.min():g} to {values.max():g}. Give each line as a "
            f"linear amplitude, then a phase in degrees. Or add a heading: {_ADVICE}"
        )
    return np.sqrt(values) if role == "power" else values


def _radians(path: Path, column: Column) -> Float[np.ndarray, " entry"]:
    values, words = _real(path, column), _words(column)
    if not np.isfinite(values).all():
        raise InputError(f"{path} has an infinite phase. Mend that line.")
    if words & {"pi", "π"}:
        return np.pi * values
    if words & {"rad", "radian", "radians"}:
        return values
    if not words & {"°", "º", "deg", "degree", "degrees"} and 0 < np.abs(values).max() <= 6.3:
        note(
            f"{path}: its phases are read as degrees, and all lie within 2π. If they are radians, "
            "give that column the heading phase_rad."
        )
    return np.asarray(np.deg2rad(values))
