"""The sizes that a problem may have, and the hardware."""

from collections.abc import Mapping

from irsfd_jax.errors import InputError, check_type
from irsfd_jax.model.hardware import TABLES, Hardware
from irsfd_jax.model.problem import DIRECTION_AXES, Problem

MOST_ELEMENTS = 65_536
MOST_ANTENNAS = 1_024
MOST_USERS = 256
MOST_DROPS = 10_000_000

_SETTING_OF_AXIS = {
    "ul_antenna": "ul_antennas",
    "dl_antenna": "dl_antennas",
    "bs_tx": "bs_tx_antennas",
    "bs_rx": "bs_rx_antennas",
}


def check_sizes(sizes: Mapping[str, int]) -> None:
    limits = {
        "drop": MOST_DROPS,
        "element": MOST_ELEMENTS,
        "ul_user": MOST_USERS,
        "dl_user": MOST_USERS,
    }
    for axis, size in sizes.items():
        if size > (most := limits.get(axis, MOST_ANTENNAS)):
            raise InputError(
                f"{axis}={size} is past the limit of {most}. Check the order of axes, or keep some "
                f"in a mapping, as in select: {{{axis}: [1, 5]}}."
            )


def check_streams(direction: str, streams: int, sizes: Mapping[str, int]) -> None:
    narrowest = min(DIRECTION_AXES[direction][1:], key=sizes.__getitem__)
    if streams > sizes[narrowest]:
        raise InputError(
            f"streams_{direction}={streams} is more than {_SETTING_OF_AXIS[narrowest]}="
            f"{sizes[narrowest]}. Give at most {sizes[narrowest]} streams, or more antennas."
        )


def check_hardware(problem: Problem) -> None:
    check_type("problem's hardware", problem.hardware, Hardware, "Give Hardware(phase_bits=2).")
    for key, value in problem.hardware.given.items():
        shape = getattr(value, "shape", None)
        if shape is not None and shape[: len(shape) - (key in TABLES)] != problem.drop_shape:
            each = "one list of θ" if key in TABLES else "one number"
            raise InputError(f"{key} has shape {shape}. Give {each}, or one for each drop.")
    if "power_irs" in problem.hardware.given:
        check_hops_are_known(problem)


def check_hops_are_known(problem: Problem) -> None:
    if any(link.cascaded_error_var is not None for link in problem.links.values()):
        raise InputError(
            "power_irs cannot go with cascaded channels or errors: the budget and the noise of an "
            "active surface depend on each hop. Give both hops, with their own errors."
        )
