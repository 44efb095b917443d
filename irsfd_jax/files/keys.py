"""The names of a problem's arrays in files, mappings and `make_problem`."""

from collections.abc import Collection

from irsfd_jax.declarations import declared, spellings
from irsfd_jax.model.hardware import HARDWARE_KEYS, Hardware
from irsfd_jax.model.layout import (
    DIRECTION_KEYS,
    FIXED,
    HOPS,
    HOPS_OF,
    LINK_AXES,
    NUMBER_AXES,
    OWN_LINK,
    SIDES,
    SUBCARRIER,
    SURFACE_AXES,
)
from irsfd_jax.model.objective_settings import Objective

CASCADE_OF = {link: f"{link}_cascaded" for link in HOPS_OF}
CASCADE = {name: CASCADE_OF[link] for name, link in OWN_LINK.items()}
TRUE = "true_"  # before a channel's key
ESTIMATE_AXES = LINK_AXES | {
    key: (*LINK_AXES[link][:-1], "element", LINK_AXES[link][-1]) for link, key in CASCADE_OF.items()
}
CHANNEL_AXES = ESTIMATE_AXES | {TRUE + key: axes for key, axes in ESTIMATE_AXES.items()}
CASCADES, FITTED, AS_GIVEN = "cascades", "fit", "as_given"  # a key, and its values

ERROR_PARTS = ("error_var", "error_tx", "error_rx", "error_profile")
IRS_COUNT, SUBCARRIERS = "irs_count", "subcarriers"
MAY_BE_A_BAND = f" If it has subcarriers after the drop, give {SUBCARRIERS} too."
TEXT_KEYS = ("mean_power",)
OBJECTIVE = "objective"
# Each of the objective's keys, and its setting.
OBJECTIVE_KEYS = {OBJECTIVE if name == "kind" else name: name for name in declared(Objective)}
# Each key, and the version of the problem file that brought it.
_FIRST_KEYS = (
    *LINK_AXES,
    *(key for keys in DIRECTION_KEYS.values() for key in keys),
    *(f"{key}_dbm" for keys in DIRECTION_KEYS.values() for key in keys[:2]),
    *(f"{link}_{part}" for link in LINK_AXES for part in (*ERROR_PARTS[:3], "error_fraction")),
    "error_fraction",
    *TEXT_KEYS,
)
_CASCADE_PARTS = ("", "_error_var", "_error_fraction")
_KNOWLEDGE_KEYS = (
    *(x + part for x in CASCADE_OF.values() for part in (*_CASCADE_PARTS, "_error_cov")),
    *(TRUE + key for key in ESTIMATE_AXES),
    *(CASCADES, "data_share", "start_theta"),
)
KEYS = {
    **dict.fromkeys(_FIRST_KEYS, 1),
    **{x + part: 2 for x in CASCADE.values() for part in _CASCADE_PARTS},
    **dict.fromkeys((*FIXED, *SIDES.values(), IRS_COUNT), 5),
    **{f"{hop}_error_profile": 5 for hops in HOPS.values() for hop in hops},
    "fixed_theta": 2,
    **{key: declared(Hardware)[key].since for key in HARDWARE_KEYS},
    **{key: declared(Objective)[name].since for key, name in OBJECTIVE_KEYS.items()},
}
KEYS |= {key: 6 for key in _KNOWLEDGE_KEYS if key not in KEYS} | {SUBCARRIERS: 7}
DESIGN_VERSIONS = {"theta_blocks": 5, "theta_through": 5}  # the other keys are of version 1
NEWEST_VERSION = max(KEYS.values())
VERSION_KEY = "format_version"


def version_of(keys: Collection[str]) -> int:
    """The oldest that has all the keys that count, so that older releases read what they can."""
    return max(((KEYS | DESIGN_VERSIONS).get(key, 1) for key in keys), default=1)


def linear_key(key: str) -> str:
    """The same for a key and for its spelling in decibels."""
    return spellings(Objective).get(key, key.removesuffix("_dbm"))


def axes_of(key: str, is_wideband: bool = False) -> tuple[str, ...]:
    """All the axes that a key's array can have, or none where a mapping cannot name them."""
    if key in HARDWARE_KEYS:
        return ()
    if key.startswith(("min_rate", "min_sinr")) or key in SIDES.values():
        return ("drop", "ul_user" if "ul" in key.split("_") else "dl_user")
    channel, _, part = key.partition("_error_")
    if part in ("var", "fraction", "profile"):
        users = (axis for axis in CHANNEL_AXES[channel] if axis.endswith("_user"))
        return ("drop", *users, *(["irs"] if part == "profile" else []))
    if (linear := key.removesuffix("_dbm")) in NUMBER_AXES:
        return ("drop", *NUMBER_AXES[linear])
    if key == "data_share":
        return ("drop",)
    if key == "start_theta":
        return ("drop", "element")
    if key in FIXED:
        return ("drop", *SURFACE_AXES[FIXED[key]])
    return ("drop", *[SUBCARRIER] * is_wideband, *CHANNEL_AXES[key]) if key in CHANNEL_AXES else ()
