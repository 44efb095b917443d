"""Choose chunk sizes, and refuse at once a sweep that cannot fit in memory."""

from dataclasses import replace

from irsfd_jax.engine.batching import bytes_of, default_chunk_size, spread_evenly
from irsfd_jax.engine.devices import devices, on_cpu, worker_count
from irsfd_jax.errors import InputError
from irsfd_jax.limits import host_memory
from irsfd_jax.model.hardware import WIRING_KEYS, Hardware
from irsfd_jax.model.layout import DIRECTION_AXES
from irsfd_jax.model.problem import Problem
from irsfd_jax.simulation.points import Point

# A solver's peak, in units of its problem's arrays: layouts, rotations and gradients.
_WORKING_COPIES = 12


def plan_chunk_sizes(
    points: list[Point], schemes: int, drops: int, chunk_size: int | None
) -> list[int]:
    sizes, record_bytes = [], 0
    for point in points:
        with point.in_its_precision():
            one_drop = point.source.one_drop_shapes(is_estimated=True)
            shared = bytes_of(point.source.irs_correlation)
        needed = working_bytes(one_drop, point.hardware.whole, bool(shared))
        needed = (needed + shared) * worker_count()
        fitting = device_memory() // needed
        if not fitting:
            raise InputError(
                f"One drop a thread needs about {_gb(needed)}, and there are "
                f"{_gb(device_memory())}. Lower irs_size, the users or the antennas."
            )
        if chunk_size is not None and min(chunk_size, drops) > fitting:
            raise InputError(
                f"chunk_size={chunk_size} needs about {_gb(needed * chunk_size)}, and there are "
                f"{_gb(device_memory())}. Give chunk_size={fitting} or less."
            )
        size = min(chunk_size, drops) if chunk_size else default_chunk_size(one_drop)
        sizes.append(spread_evenly(min(size, fitting)))
        users = sum(one_drop.sizes.get(f"{name}_user", 0) for name in DIRECTION_AXES)
        record_bytes += (5 + 5 * users) * (8 if point.precision == "double" else 4)
    if (needed := 2 * record_bytes * schemes * drops) > host_memory():
        raise InputError(
            f"drops={drops} gives about {_gb(needed)} of results, and there are "
            f"{_gb(host_memory())}. Give drops={drops * host_memory() // needed} or less, "
            "or fewer points or schemes."
        )
    return sizes


def working_bytes(one_drop: Problem, hardware: Hardware, is_correlated: bool = False) -> int:
    """An estimate from above of the memory that solving one drop takes."""
    sizes, entry = one_drop.sizes, next(iter(one_drop.links.values())).estimate.dtype.itemsize
    users = [sizes[f"{name}_user"] for name in one_drop.directions]
    streams = sum(count * each for count, each in zip(users, one_drop.streams, strict=True))
    if hardware.tx_distortion_db is not None or hardware.rx_distortion_db is not None:
        streams += sizes.get("bs_tx", 0) + sizes.get("bs_rx", 0)  # each antenna adds one
        streams += sum(sizes[f"{x}_user"] * sizes[f"{x}_antenna"] for x in one_drop.directions)
    elements = sizes.get("element", 0) * (2 if hardware.star else 1)
    wired = replace(one_drop, hardware=hardware.only(*WIRING_KEYS))
    entries = (streams + min(streams, 6) ** 2 + wired.group_size - 1) * elements
    if is_correlated and (wired.hardware.given or one_drop.irs_count > 1):
        entries += (sum(users) + 2) * elements**2  # each hop then gets the whole matrix
    for name, count in zip(one_drop.directions, users, strict=True):
        _, tx, rx = (sizes[axis] for axis in DIRECTION_AXES[name])
        entries += count * rx * (rx + streams) + tx * (tx + streams)
    return _WORKING_COPIES * (bytes_of(one_drop) + entry * entries)


def device_memory() -> int:
    if on_cpu():
        return host_memory()
    each = [(x.memory_stats() or {}).get("bytes_limit", host_memory()) for x in devices()]
    return int(min(each) * len(each))


def _gb(count: int) -> str:
    return f"{count / 2**30:,.1f} GB"
