"""What to draw of a sweep. It changes no result."""

import dataclasses
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from irsfd_jax.errors import InputError, as_choice, as_number, check_keys
from irsfd_jax.simulation.names import listed, setting_named
from irsfd_jax.simulation.quantities import EXAMPLES, METRICS, part_named
from irsfd_jax.simulation.references import Reference, references_of
from irsfd_jax.simulation.schemes import scheme_named

# As an experiment's `x`, it asks for the distribution over drops in place of the mean.
RATE_AXIS = "rate"
# This one asks for the downlink's rate against the uplink's, along `SHARE`.
REGION_AXIS = "ul_rate"
SHARE = "scenario.ul_share"
# The name of a whole scenario. It is a label: the settings under it determine the results.
SCENARIO = "scenario"


@dataclass(frozen=True)
class Experiment:
    """`metrics` against the setting `x`, with a curve for each value of the settings `by`."""

    name: str = "sweep"
    x: str = "snr_db"
    metrics: tuple[str, ...] = ("simulated",)
    analytical: tuple[str, ...] = ()  # schemes whose bound is drawn too
    outage_rates: tuple[float, ...] = (5.0, 10.0, 20.0, 30.0)
    by: tuple[str, ...] = ()
    reference: tuple[Reference, ...] = ()
    labels: tuple[
        tuple[str, str], ...
    ] = ()  # "x", "y", "title" or a legend's words, and their text


def experiment_of(config: Any, settings: Iterable[str]) -> Experiment:
    """`settings` are the keys that the points have."""
    check_keys("experiment", config, [x.name for x in dataclasses.fields(Experiment)])
    given, keys = vars(Experiment()) | dict(config), list(settings)
    if not re.fullmatch(r"\w[\w .+-]{0,99}", name := str(given["name"])):
        raise InputError(
            f"experiment.name={name} cannot name a file. Use letters, digits, _ and -."
        )
    x, by = axes_of("experiment.", given["x"], given["by"], keys)
    return Experiment(
        name,
        x,
        metrics_of("experiment.metrics", given["metrics"]),
        tuple(scheme_named("experiment.analytical", x) for x in listed(given["analytical"])),
        tuple(as_number("experiment.outage_rates", x, 0) for x in listed(given["outage_rates"])),
        by,
        # Unless x is stated, the axis is whichever setting is swept.
        references_of(given["reference"], "" if x == Experiment.x else x, keys),
        labels_of("experiment.labels", given["labels"]),
    )


def axes_of(prefix: str, x: object, by: object, keys: list[str]) -> tuple[str, tuple[str, ...]]:
    # Each scheme always has a curve of its own.
    names = [each for each in listed(by) if each not in (None, "scheme", "schemes")]
    curves = dict.fromkeys(setting_named(f"{prefix}by", each, keys) for each in names)
    return setting_named(f"{prefix}x", x, [RATE_AXIS, REGION_AXIS, *keys]), tuple(curves)


def metrics_of(name: str, value: object) -> tuple[str, ...]:
    if not (names := listed(value)):
        raise InputError(f"{name}=[] is empty. Give at least one value.")
    known = [*METRICS, *EXAMPLES]
    chosen = (x if part_named(str(x)) else as_choice(name, x, known) for x in names)
    return tuple(dict.fromkeys(chosen))


def labels_of(name: str, value: Any) -> tuple[tuple[str, str], ...]:
    """A dict, or a list of pairs: Hydra's arguments allow few signs in a dict's keys."""
    pairs = list(value.items()) if isinstance(value, Mapping) else listed(value or [])
    if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        raise InputError(f"{name}={value} is not allowed. Give {{x: Distance, IRS: Proposed}}.")
    return tuple((str(old), "" if new is None else str(new)) for old, new in pairs)
