"""Every drop's values in one labelled NetCDF-4 file, which xarray and MATLAB open."""

from typing import Any, BinaryIO

import h5netcdf
import h5py
import numpy as np

from irsfd_jax.report.panels import by_point
from irsfd_jax.simulation.series import METRICS, Series
from irsfd_jax.simulation.store import FORMAT_VERSION

_ABOUT = {
    **{metric: (f"weighted sum rate, {metric}", "bit/s/Hz") for metric in METRICS},
    **{f"user_{metric}": (f"unweighted user rate, {metric}", "bit/s/Hz") for metric in METRICS},
    "user_power": ("transmit power of the user's streams, in its slot", "linear"),
    "status": ("-1 not run, 0 converged, 1 iteration limit, 2 failed", "1"),
    "iterations": ("solver iterations, -1 if not run", "1"),
}


def write_drops(file: BinaryIO, results: list[Series]) -> None:
    """Variables have the axes (scheme, point, drop_index), and user where they are a user's.

    An axis named "drop" could not be selected: xarray's `sel` has an argument of that name.
    """
    points = by_point(results)
    schemes = list(dict.fromkeys(series.scheme for series in results))
    counts = {name: max(x.users[name] for x in results) for name in ("ul", "dl")}
    users = [f"{name}{index}" for name, count in counts.items() for index in range(count)]
    drops = max(len(series.values) for series in results)

    with h5netcdf.File(file, "w") as data:
        data.attrs["format_version"] = FORMAT_VERSION
        data.dimensions = {
            "scheme": len(schemes),
            "point": len(points),
            "drop_index": drops,
            "user": len(users),
        }
        _label(data, "scheme", "scheme", schemes)
        _label(data, "user", "user", users)
        _label(data, "drop_index", "drop_index", list(range(drops)))
        keys = {key: key.replace(".", "_") for key in points[0][0]}
        for key, name in keys.items():
            _label(data, name, "point", [point[key] for point, _ in points])

        for name, (long_name, units) in _ABOUT.items():
            of_users = name.startswith("user_")
            dtype = np.result_type(*{series.values[name].dtype for series in results})
            blank = np.nan if dtype.kind == "f" else -1
            axes = ("scheme", "point", "drop_index", "user")[: 3 + of_users]
            variable = data.create_variable(name, axes, dtype)
            variable.attrs.update(
                long_name=long_name, units=units, coordinates=" ".join(keys.values())
            )
            for column, (_, at_point) in enumerate(points):
                block = np.full((len(schemes), *variable.shape[2:]), blank, dtype)
                for series in at_point:
                    place = block[schemes.index(series.scheme), : len(series.values)]
                    if of_users:
                        own = series.users
                        place[:, np.r_[: own["ul"], counts["ul"] : counts["ul"] + own["dl"]]] = (
                            series.values[name]
                        )
                    else:
                        place[:] = series.values[name]
                    if dtype.kind == "f":
                        place[series.failed] = np.nan  # so that no mean can take them in
                variable[:, column] = block


def _label(data: Any, name: str, axis: str, values: list[Any]) -> None:
    if any(isinstance(value, str) and value for value in values):
        text = np.array([str(value) for value in values], object)
        data.create_variable(name, (axis,), h5py.string_dtype(), data=text)
    else:
        data.create_variable(
            name, (axis,), data=np.array([np.nan if x == "" else x for x in values])
        )
