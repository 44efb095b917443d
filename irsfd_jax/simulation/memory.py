"""Choose chunk sizes, and refuse at once a sweep that cannot fit in memory."""

from irsfd_jax.engine.batching import default_chunk_size, spread_evenly
from irsfd_jax.engine.memory import in_gb, most_drops_at_once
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
            shared = point.source.irs_correlation
        fitting = most_drops_at_once(one_drop, point.hardware.whole, shared, drops, chunk_size)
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
