"""The sizes that a problem may have."""

from collections.abc import Mapping

from irsfd_jax.errors import InputError
from irsfd_jax.model.problem import DIRECTION_AXES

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
