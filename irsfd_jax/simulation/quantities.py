"""What a curve or a row can show: a metric's weighted sum, or its part of a direction or a user."""

import re
from typing import NamedTuple

from irsfd_jax.model.metrics import Metrics

METRICS = Metrics._fields
EXAMPLES = ("uplink", "downlink", "ul_user_1", "dl_user_1", "bound_downlink")

_PART = re.compile(rf"(?:({'|'.join(METRICS)})_)?(?:(up|down)link|(ul|dl)_user_([1-9]\d*))")


class Part(NamedTuple):
    metric: str
    direction: str
    user: int | None  # counted from 1. None is the direction's sum, without weights.


def part_named(name: str) -> Part | None:
    if match := _PART.fullmatch(name):
        metric, link, direction, user = match.groups()
        return Part(metric or "simulated", direction or f"{link[0]}l", int(user) if user else None)
    return None
