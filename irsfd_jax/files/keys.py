"""Every key of problem files, mappings and `make_problem`. Most follow from `model/layout.py`."""

from collections.abc import Mapping
from dataclasses import replace

from irsfd_jax.declarations import Setting, declared, spellings
from irsfd_jax.model import layout
from irsfd_jax.model.hardware import HARDWARE_KEYS, TABLES, Hardware
from irsfd_jax.model.layout import COMPLEX, COUNT, COVARIANCE, FLAG, NON_NEGATIVE, REAL, TEXT, Key
from irsfd_jax.model.objective_settings import OF_NODES, Objective

TRUE = "true_"  # before a channel's key
VERSION_KEY = "format_version"
MAY_BE_A_BAND = " If it has subcarriers after the drop, give subcarriers too."

# The keys that each link, each hop or each direct link brings. `users`, `rx` and `tx` are its axes.
LINK_PARTS = {
    "<link>_error_var": Key(NON_NEGATIVE, "drop users", 1, "the variance of its errors"),
    "<link>_error_tx": Key(COVARIANCE, "drop users tx tx", 1, "their transmit covariance J"),
    "<link>_error_rx": Key(COVARIANCE, "drop users rx rx", 1, "their receive covariance K"),
    "<link>_error_fraction": Key(NON_NEGATIVE, "drop users", 1, "their variance, as a fraction"),
    "<hop>_error_profile": Key(NON_NEGATIVE, "drop users irs", 5, "a factor on it for each IRS"),
    "<link>_error_by_station": Key(NON_NEGATIVE, "drop users stations", 8, "one for each station"),
    "<direct>_cascaded": Key(COMPLEX, "drop subcarrier users rx element tx", 2, "its cascade"),
    "<direct>_cascaded_error_var": Key(NON_NEGATIVE, "drop users", 2, "as for a link"),
    "<direct>_cascaded_error_fraction": Key(NON_NEGATIVE, "drop users", 2, "as for a link"),
    "<direct>_cascaded_error_cov": Key(COVARIANCE, "drop users path path", 6, "the covariance Σ"),
    "true_<link>": Key(COMPLEX, "drop subcarrier users rx tx", 6, "the true channel"),
    "true_<direct>_cascaded": Key(COMPLEX, "drop subcarrier users rx element tx", 6, "its cascade"),
}
# The arrays that a `Problem` holds beside its links.
FIELDS = layout.NUMBERS | {
    key: replace(row, since=max(2, row.since), meaning=f"a `{name}` that the solvers keep")
    for key, name in layout.FIXED.items()
    for row in [layout.DESIGN_PARTS[name]]
}
OPTIONS = {
    "streams_ul": Key(COUNT, "", 1, "the streams of each uplink user"),
    "streams_dl": Key(COUNT, "", 1, "the streams of each downlink user"),
    "extra_streams": Key(COUNT, "", 9, "the streams of the BS that carry no data; 0 if left out"),
    "access_ul": Key(TEXT, "", 10, "`linear` (the default), `sic` or `orthogonal`"),
    "access_dl": Key(TEXT, "", 10, "`linear` (the default), `noma`, `rsma` or `orthogonal`"),
    "error_fraction": Key(NON_NEGATIVE, "", 1, "the fraction of each link that has no error key"),
    "mean_power": Key(TEXT, "", 1, "in a mapping: `all_drops` (the default) or `each_drop`"),
    "bs_count": Key(COUNT, "", 8, "how many stations share the BS's antenna axes; 1 if left out"),
    "irs_count": Key(COUNT, "", 5, "how many IRSs share the element axis; 1 if left out"),
    "irs_sizes": Key(COUNT, "", 8, "the elements of each IRS, if they differ"),
    "most_reflections": Key(COUNT, "", 11, "the most elements on a path; any if left out"),
    "cascades": Key(TEXT, "", 6, "`as_given` or `fit`"),
    "subcarriers": Key(COUNT, "", 7, "their count, in a band"),
}
# Each of the objective's keys, and its setting.
_STORED = (name for name in declared(Objective) if name != "constraints")  # that is a function
OBJECTIVE_KEYS = {"objective" if name == "kind" else name: name for name in _STORED}


def linear_key(key: str) -> str:
    """The same for a key and for its spelling in decibels."""
    return spellings(Objective).get(key, key.removesuffix("_dbm"))


def _keys_of_link(name: str) -> dict[str, Key]:
    link, is_direct = layout.LINKS[name], name in layout.HOPS_OF
    own = {"users": " ".join(link.users), "rx": link.axes[-2], "tx": link.axes[-1]}
    own["stations"], keys = " ".join(layout.station_axes(name)), {}
    for pattern, row in LINK_PARTS.items():
        key = pattern.replace("<link>", name).replace("<direct>" if is_direct else "<hop>", name)
        if "<" in key or ("stations" in row.axes and not own["stations"]):  # it is for other links
            continue
        is_crossing = "cascaded" in key and name not in layout.OWN_LINK.values()
        is_held = not key.startswith(TRUE) and not key.endswith("_fraction")
        part = key.removeprefix(f"{name}_")
        keys[key] = replace(
            row,
            axis_names=" ".join(own.get(axis, axis) for axis in row.axes),
            since=max(row.since, link.since, 6 if is_crossing else 1),
            link=name,
            field={"cascaded": "cascade"}.get(part, part) if is_held else "",
        )
    return keys


def _key_of_setting(key: str, own: Setting) -> Key:
    """`Hardware` and `Objective` check their own values."""
    values = FLAG if isinstance(own.default, bool) else REAL
    users = [f"drop {layout.NODE_AXIS[x]}" for k, x in OF_NODES.items() if k == linear_key(key)]
    return Key(
        TEXT if key in ("star", "objective", "outage_rate") else values, "".join(users), own.since
    )


KEYS = {
    **{name: replace(row, link=name, field="estimate") for name, row in layout.LINKS.items()},
    **FIELDS,
    **{f"{key}_dbm": x for key, x in FIELDS.items() if key.startswith(("power", "noise"))},
    **{key: row for name in layout.LINKS for key, row in _keys_of_link(name).items()},
    **OPTIONS,
    **{key: _key_of_setting(key, declared(Hardware)[key]) for key in HARDWARE_KEYS},
    **{key: _key_of_setting(key, declared(Objective)[x]) for key, x in OBJECTIVE_KEYS.items()},
}
NEWEST_VERSION = max(row.since for row in (KEYS | layout.DESIGN_PARTS).values())
# Of links and cascades, estimated or true: the axes after the drop and the subcarrier.
CHANNEL_AXES = {key: row.axes[2:] for key, row in KEYS.items() if layout.SUBCARRIER in row.axes}
CASCADE_OF = {link: f"{link}_cascaded" for link in layout.HOPS_OF}
CASCADE = {name: CASCADE_OF[link] for name, link in layout.OWN_LINK.items()}


def version_of(arrays: Mapping[str, object]) -> int:
    """The oldest that can hold them, so that older releases read what they can."""
    rows = KEYS | layout.DESIGN_PARTS
    # Before version 8, STAR had four kinds, and neither it nor groups went with these.
    rivals = {"phase_bits", "min_amplitude", *TABLES, "phase_noise_deg", "power_irs"}
    is_new_star = "star" in arrays and (
        arrays["star"] in ("time", "reflect") or arrays.keys() & {*rivals, "irs_count"}
    )
    is_new_group = "group_size" in arrays and arrays.keys() & {*rivals, "star"}
    return max([8 if is_new_star or is_new_group else 1, *(rows[key].since for key in arrays)])


def axes_of(key: str, is_wideband: bool = False) -> tuple[str, ...]:
    """All the axes that a key's array can have, or none where a mapping cannot name them."""
    axes = () if KEYS[key].values == COVARIANCE else KEYS[key].axes
    return tuple(axis for axis in axes if is_wideband or axis != layout.SUBCARRIER)
