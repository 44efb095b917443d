"""Every drop's values as one labelled dataset, and as a NetCDF-4 file that MATLAB opens too."""

import io
from typing import Any

import numpy as np
import xarray

from irsfd_jax.config.measures import OWN, RECEIVED, STATIONS, metric_named
from irsfd_jax.model.layout import METRICS
from irsfd_jax.results.columns import grouped, most_users, own_metrics, unique
from irsfd_jax.results.tables import Located
from irsfd_jax.store.records import FIRST_VERSION, WITH_OBJECTIVES
from irsfd_jax.store.series import has_objective

# An axis named "drop" could not be selected: xarray's `sel` has an argument of that name.
_AXES = ("scheme", "point", "drop_index", "user")
_ABOUT = {
    **{metric: (f"weighted sum rate, {metric}", "bit/s/Hz") for metric in METRICS},
    **{f"user_{metric}": (f"unweighted user rate, {metric}", "bit/s/Hz") for metric in METRICS},
    "user_power": ("transmit power of the user's streams, in its slot", "linear"),
    "status": ("-1 not run, 0 converged, 1 iteration limit, 2 failed, 3 infeasible", "1"),
    "iterations": ("solver iterations, -1 if not run", "1"),
}
_OF_OBJECTIVES = {
    "objective": (
        "the objective's value, from the bounds or from user_quantile",
        "that of the objective; a power is linear",
    ),
    "consumed_power": ("what the amplifiers, circuits and elements consume", "linear"),
    "user_min_rate": ("the user's minimum rate", "bit/s/Hz"),
    "user_outage": ("share of the error draws below the user's minimum rate", "1"),
    "user_ideal_receiver_outage": ("the same, with an ideal receiver", "1"),
}
_OF_TARGETS = {
    "max_outage": ("the outage target", "1"),
    "user_quantile": ("the rate that the user falls below in that share of the draws", "bit/s/Hz"),
}
_OF_LISTENERS = {
    "secrecy_rate": ("weighted sum of the secrecy rates, in closed form", "bit/s/Hz"),
    "simulated_secrecy_rate": ("the same, as a mean over the error draws", "bit/s/Hz"),
    "ideal_receiver_secrecy_rate": ("the same, with ideal receivers", "bit/s/Hz"),
    "simulated_secrecy_outage": ("share of the draws and users in secrecy outage", "1"),
    "harvested_power": ("weighted sum of the listeners' powers", "linear"),
    "logistic_power": ("the same, after logistic harvesters", "W"),
    "beampattern_gain": ("least of the listeners' powers over their weights", "linear"),
}
_OF_EXTRAS = {"extra_power": ("transmit power of the extra streams, over all the time", "linear")}
# With an axis of its own: the field that a study must have, that axis, and what it holds.
_OF_NODES = {
    "cell_rate": (
        STATIONS,
        "station",
        "unweighted sum rate of a station's users, simulated",
        "bit/s/Hz",
    ),
    STATIONS: (STATIONS, "station", "transmit power of a station, over all the time", "linear"),
    RECEIVED: (RECEIVED, "listener", "mean power at a listener, without noise", "linear"),
}


def dataset_of(located: list[Located]) -> xarray.Dataset:
    if not (results := [series for series, _ in located]):
        return xarray.Dataset()
    points = list(grouped(located, lambda each: repr(each[1])).values())
    schemes, counts = unique(series.scheme for series in results), most_users(results)
    users = [f"{name}{index}" for name, count in counts.items() for index in range(count)]
    shape = len(schemes), len(points), max(len(x.values) for x in results), len(users)

    def variable(name: str, long_name: str, units: str) -> xarray.Variable:
        rank = 4 if name.startswith("user_") else 3
        dtype = np.result_type(*{series.field(name).dtype for series in results})
        values = np.full(shape[:rank], np.nan if dtype.kind == "f" else -1, dtype)
        for column, at_point in enumerate(points):
            for series, _ in at_point:
                place = values[schemes.index(series.scheme), column, : len(series.values)]
                own = np.r_[: series.users["ul"], counts["ul"] : counts["ul"] + series.users["dl"]]
                place[(slice(None), own)[: rank - 2]] = series.field(name)
                if dtype.kind == "f":
                    place[series.left_out] = np.nan  # so that no mean can take them in
        return xarray.Variable(_AXES[:rank], values, {"long_name": long_name, "units": units})

    labels = {"scheme": _labels(schemes), "user": _labels(users), "drop_index": np.arange(shape[2])}
    cells = [point for (_, point), *_ in points]
    settings = {k.replace(".", "_"): ("point", _labels([x[k] for x in cells])) for k in cells[0]}
    has_objectives = any(has_objective(series.settings) for series in results)
    names = _ABOUT | (_OF_OBJECTIVES if has_objectives else {})
    topics = {topic for series in results for topic in series.topics}
    for topic, own in {"max_outage": _OF_TARGETS, RECEIVED: _OF_LISTENERS}.items():
        names |= own if topic in topics else {}
    names |= _OF_EXTRAS if "extra_power" in topics else {}
    names |= {OWN + x: (f"the user's metric {x}", "") for x in own_metrics(results)}
    variables = {name: variable(name, *about) for name, about in names.items()}
    for name in (name for name, (topic, *_) in _OF_NODES.items() if topic in topics):
        variables[name] = _of_nodes(name, points, schemes, shape)
    version = WITH_OBJECTIVES if has_objectives else FIRST_VERSION
    return xarray.Dataset(variables, labels | settings, {"format_version": version})


def _of_nodes(
    name: str, points: list[list[Located]], schemes: list[str], shape: tuple[int, ...]
) -> xarray.Variable:
    topic, axis, long_name, units = _OF_NODES[name]
    count = max(series.field(topic).shape[1] for each in points for series, _ in each)
    values, of_cells = np.full((*shape[:3], count), np.nan), metric_named("cell_1").of_parts
    for column, series in ((n, x) for n, each in enumerate(points) for x, _ in each):
        is_stored = name == topic or not of_cells
        own = series.field(name) if is_stored else of_cells(series.field, "simulated")  # type: ignore[misc]
        place = values[schemes.index(series.scheme), column, : len(own), : own.shape[1]]
        place[:] = np.where(series.left_out[:, None], np.nan, own)
    return xarray.Variable((*_AXES[:3], axis), values, {"long_name": long_name, "units": units})


def as_netcdf(drops: xarray.Dataset) -> bytes:
    content = io.BytesIO()
    encoding = {name: {"_FillValue": None} for name in drops.variables}
    drops.to_netcdf(content, engine="h5netcdf", encoding=encoding)
    return content.getvalue()


def _labels(values: list[Any]) -> np.ndarray:
    if any(isinstance(value, str) and value for value in values):
        return np.array([str(value) for value in values])
    return np.array([np.nan if x == "" else x for x in values])
