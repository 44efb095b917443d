"""The names of a problem's arrays, as in docs/files.md."""

from irsfd_jax.model.hardware import Hardware
from irsfd_jax.model.problem import DIRECTION_KEYS, LINK_AXES

OWN_LINK = {"ul": "ul_to_bs", "dl": "bs_to_dl"}
# A direction's IRS links: the one at the base station, which its users share, and theirs.
HOPS = {"ul": ("irs_to_bs", "ul_to_irs"), "dl": ("bs_to_irs", "irs_to_dl")}
CASCADE = {name: f"{link}_cascaded" for name, link in OWN_LINK.items()}
CHANNEL_AXES = LINK_AXES | {
    CASCADE["ul"]: ("ul_user", "bs_rx", "element", "ul_antenna"),
    CASCADE["dl"]: ("dl_user", "dl_antenna", "element", "bs_tx"),
}

ERROR_PARTS = ("error_var", "error_tx", "error_rx")
TEXT_KEYS = ("mean_power",)
HARDWARE_KEYS = tuple(key for key in Hardware.__dataclass_fields__ if key != "control_range")
KEYS = (
    *CHANNEL_AXES,
    *(key for keys in DIRECTION_KEYS.values() for key in keys),
    *(f"{key}_dbm" for keys in DIRECTION_KEYS.values() for key in keys[:2]),
    *(f"{link}_{part}" for link in LINK_AXES for part in (*ERROR_PARTS, "error_fraction")),
    *(f"{name}_error_{part}" for name in CASCADE.values() for part in ("var", "fraction")),
    "error_fraction",
    "fixed_theta",
    *HARDWARE_KEYS,
    *TEXT_KEYS,
)


def axes_of(key: str) -> tuple[str, ...]:
    """All the axes that a key's array can have, or none where a mapping cannot name them."""
    if key in HARDWARE_KEYS:
        return ()
    channel, _, part = key.partition("_error_")
    if part in ("var", "fraction"):
        return ("drop", *(axis for axis in CHANNEL_AXES[channel] if axis.endswith("_user")))
    if key.startswith(("power", "noise", "weight")):
        end = key.split("_")[1]
        return ("drop",) if end == "bs" else ("drop", f"{end}_user")
    if key == "fixed_theta":
        return ("drop", "element")
    return ("drop", *CHANNEL_AXES[key]) if key in CHANNEL_AXES else ()
