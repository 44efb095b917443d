"""The memory that the work on a drop takes, and the memory that there is."""

from dataclasses import replace

from irsfd_jax.engine.devices import devices, on_cpu, worker_count
from irsfd_jax.errors import InputError
from irsfd_jax.limits import host_memory
from irsfd_jax.model.access import cancelled_messages
from irsfd_jax.model.hardware import WIRING_KEYS, Hardware
from irsfd_jax.model.layout import DIRECTION_AXES, RSMA, ends
from irsfd_jax.model.problem import Problem
from irsfd_jax.pytree import bytes_of

# A solver's peak, in units of its problem's arrays: layouts, rotations and gradients.
_WORKING_COPIES = 12
_BYTES_OF_DRAWS = 2**22  # for an outage target: each user's rates, and twice that for a block


def working_bytes(one_drop: Problem, hardware: Hardware, is_correlated: bool = False) -> int:
    """An estimate from above of the memory that solving one drop takes."""
    sizes, entry = one_drop.sizes, next(iter(one_drop.links.values())).estimate.dtype.itemsize
    users = [sizes[f"{name}_user"] for name in one_drop.directions]
    streams = sum(count * each for count, each in zip(users, one_drop.streams, strict=True))
    streams += one_drop.extra_streams
    if one_drop.access_dl == RSMA:
        streams += one_drop.streams_dl * (1 if one_drop.dl_serving is None else one_drop.bs_count)
    if hardware.tx_distortion_db is not None or hardware.rx_distortion_db is not None:
        streams += sizes.get("bs_tx", 0) + sizes.get("bs_rx", 0)  # each antenna adds one
        streams += sum(sizes[f"{x}_user"] * sizes[f"{x}_antenna"] for x in one_drop.directions)
    elements = sizes.get("element", 0) * {None: 1, "time": 4}.get(hardware.star, 2)
    wired = replace(one_drop, hardware=hardware.only(*WIRING_KEYS))
    entries, shared = (streams + min(streams, 6) ** 2) * elements, (wired.group_size - 1) * elements
    is_dense = any(
        getattr(link, side) is not None
        for name, link in one_drop.links.items()
        for side, end in zip(("error_tx", "error_rx"), ends(name), strict=True)
        if end == "irs" and one_drop.subcarriers
    )
    if is_dense or (is_correlated and (wired.hardware.given or one_drop.irs_count > 1)):
        entries += (sum(users) + 2) * elements**2  # each hop then has the whole matrix
    for name, count in zip(one_drop.directions, users, strict=True):
        _, tx, rx = (sizes[axis] for axis in DIRECTION_AXES[name])
        decodings = count * (1 + cancelled_messages(one_drop) * (name == "dl"))
        entries += decodings * rx * (rx + streams) + tx * (tx + streams)
    if listeners := one_drop.listeners:  # the leaks take all streams once more for each user
        heard = listeners * sizes["listener_antenna"] * (sizes["listener_antenna"] + streams)
        entries += (sum(users) + 1) * (heard + streams * elements)
    draws = _BYTES_OF_DRAWS * (sum(users) + 2) * one_drop.objective.has_outage
    return draws + _WORKING_COPIES * (
        bytes_of(one_drop) + entry * (shared + entries * (one_drop.subcarriers or 1))
    )


def device_memory() -> int:
    if on_cpu():
        return host_memory()
    each = [(x.memory_stats() or {}).get("bytes_limit", host_memory()) for x in devices()]
    return int(min(each) * len(each))


def most_drops_at_once(
    one_drop: Problem, hardware: Hardware, shared: object, drops: int, chunk_size: int | None
) -> int:
    """For each thread, of `drops` in all. It refuses a drop or a `chunk_size` that cannot fit."""
    needed = working_bytes(one_drop, hardware, shared is not None) + bytes_of(shared)
    needed *= min(worker_count(), drops)
    if not (fitting := device_memory() // needed):
        band = "Keep fewer subcarriers, or lower" if one_drop.subcarriers else "Lower"
        raise InputError(
            f"One drop a thread needs about {in_gb(needed)}, and there are "
            f"{in_gb(device_memory())}. {band} irs_size, the users or the antennas."
        )
    if chunk_size is not None and min(chunk_size, drops) > fitting:
        raise InputError(
            f"chunk_size={chunk_size} needs about {in_gb(needed * chunk_size)}, and there are "
            f"{in_gb(device_memory())}. Give chunk_size={fitting} or less."
        )
    return fitting


def in_gb(count: int) -> str:
    return f"{count / 2**30:,.1f} GB"
