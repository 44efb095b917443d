"""How large a sweep may be."""

from irsfd_jax.errors import InputError

MOST_POINTS = 10_000


def check_point_count(count: float) -> None:
    if count > MOST_POINTS:
        many = f"{count:,.0f}" if count < 1e15 else "over 10^15"
        raise InputError(
            f"The sweep has {many} points, past the limit of {MOST_POINTS:,}. Every combination "
            "of the values is a point: give fewer values, or split the sweep."
        )
