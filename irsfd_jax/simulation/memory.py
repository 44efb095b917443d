"""Choose chunk sizes, and refuse at once a sweep that cannot fit in memory."""

from irsfd_jax.engine.batching import bytes_of, default_chunk_size, spread_evenly
from irsfd_jax.engine.devices import worker_count
from irsfd_jax.engine.memory import device_memory, in_gb, working_bytes
from irsfd_jax.errors import InputError
from irsfd_jax.limits import host_memory
from irsfd_jax.model.layout import DIRECTION_AXES
from irsfd_jax.simulation.points import Point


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
            band = "the subcarriers, " if one_drop.subcarriers else ""
            raise InputError(
                f"One drop a thread needs about {in_gb(needed)}, and there are "
                f"{in_gb(device_memory())}. Lower {band}irs_size, the users or the antennas."
            )
        if chunk_size is not None and min(chunk_size, drops) > fitting:
            raise InputError(
                f"chunk_size={chunk_size} needs about {in_gb(needed * chunk_size)}, and there are "
                f"{in_gb(device_memory())}. Give chunk_size={fitting} or less."
            )
        size = min(chunk_size, drops) if chunk_size else default_chunk_size(one_drop)
        sizes.append(spread_evenly(min(size, fitting)))
        users = sum(one_drop.sizes.get(f"{name}_user", 0) for name in DIRECTION_AXES)
        record_bytes += (5 + 5 * users) * (8 if point.precision == "double" else 4)
    if (needed := 2 * record_bytes * schemes * drops) > host_memory():
        raise InputError(
            f"drops={drops} gives about {in_gb(needed)} of results, and there are "
            f"{in_gb(host_memory())}. Give drops={drops * host_memory() // needed} or less, "
            "or fewer points or schemes."
        )
    return sizes
