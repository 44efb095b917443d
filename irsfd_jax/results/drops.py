"""Every drop's values as one labelled dataset, and as a NetCDF-4 file that MATLAB opens too."""

import io
from typing import Any

import numpy as np
import xarray

from irsfd_jax.config.measures import STATIONS, metric_named
from irsfd_jax.model.layout import METRICS
from irsfd_jax.results.columns import grouped, most_users, unique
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
_OF_STATIONS = {
    "cell_rate": ("cell_1", "unweighted sum rate of a station's users, simulated", "bit/s/Hz"),
    STATIONS: ("cell_1_power_dbm", "transmit power of a station, over all the time", "linear"),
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
    names |= _OF_TARGETS if any("max_outage" in series.topics for series in results) else {}
    variables = {name: variable(name, *about) for name, about in names.items()}
    if any(STATIONS in series.topics for series in results):
        variables |= _of_stations(points, schemes, shape)
    version = WITH_OBJECTIVES if has_objectives else FIRST_VERSION
    return xarray.Dataset(variables, labels | settings, {"format_version": version})


def _of_stations(
    points: list[list[Located]], schemes: list[str], shape: tuple[int, ...]
) -> dict[str, xarray.Variable]:
    count = max(series.field(STATIONS).shape[1] for each in points for series, _ in each)
    variables = {}
    for name, (metric, long_name, units) in _OF_STATIONS.items():
        values, of_cells = np.full((*shape[:3], count), np.nan), metric_named(metric).of_parts
        for column, series in ((n, x) for n, each in enumerate(points) for x, _ in each):
            own = of_cells(series.field, "simulated") if of_cells else np.zeros((0, 0))
            place = values[schemes.index(series.scheme), column, : len(own), : own.shape[1]]
            place[:] = np.where(series.left_out[:, None], np.nan, own)
        about = {"long_name": long_name, "units": units}
        variables[name] = xarray.Variable((*_AXES[:3], "station"), values, about)
    return variables


def as_netcdf(drops: xarray.Dataset) -> bytes:
    content = io.BytesIO()
    encoding = {name: {"_FillValue": None} for name in drops.variables}
    drops.to_netcdf(content, engine="h5netcdf", encoding=encoding)
    return content.getvalue()


def _labels(values: list[Any]) -> np.ndarray:
    if any(isinstance(value, str) and value for value in values):
        return np.array([str(value) for value in values])
    return np.array([np.nan if x == "" else x for x in values])
