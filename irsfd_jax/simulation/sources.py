"""Where a point's drops come from: a scenario, or a file."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from irsfd_jax.checks import plain
from irsfd_jax.config import keys
from irsfd_jax.config.keys import (
    DRAWN,
    MODEL,
    PARAMETERS,
    POINT_SETTINGS,
    SCENARIO,
    TOP_LEVEL,
    in_section,
    section,
)
from irsfd_jax.config.sweeps import Config
from irsfd_jax.core.covariance import SharedCorrelation
from irsfd_jax.core.link import Link
from irsfd_jax.declarations import declared
from irsfd_jax.engine.batching import Indices
from irsfd_jax.engine.estimation import Training
from irsfd_jax.engine.kernels import draw_chunk
from irsfd_jax.errors import InputError
from irsfd_jax.files.drops import ChannelFile
from irsfd_jax.limits import MOST_DROPS
from irsfd_jax.model.correlation import with_correlated_antennas
from irsfd_jax.model.hardware import Hardware
from irsfd_jax.model.layout import (
    ACCESS,
    BETWEEN_IRSS,
    HOPS_OF,
    LINK_AXES,
    LISTENER,
    SERVING,
    SIDES,
    band_axes,
    station_axes,
    subcarrier_axis_of,
)
from irsfd_jax.model.objective_settings import Objective
from irsfd_jax.model.padding import with_elements
from irsfd_jax.model.problem import Problem
from irsfd_jax.pytree import shapes_of
from irsfd_jax.scenario import link_budget
from irsfd_jax.scenario import model_settings as models
from irsfd_jax.scenario.distribution import Distribution, distribution_of, irs_correlation_of
from irsfd_jax.scenario.kinds import ALL_LINKS, COORDINATES, PerLink, parts_of
from irsfd_jax.scenario.relative_errors import with_relative_errors
from irsfd_jax.scenario.settings import (
    RELATIVE_ERRORS,
    Scenario,
    has_relative_errors,
    own_grids,
    refuse_snr_with_units,
    with_changes,
)
from irsfd_jax.simulation.file_drops import FileDrops
from irsfd_jax.units import UNITS

# The files that one command has read, so that all its points share them.
OpenFiles = dict[str, ChannelFile]


class RandomDrops:
    """`FileDrops` has the same members."""

    available = MOST_DROPS
    hardware = Hardware()
    objective = Objective()

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.directions = scenario, scenario.directions
        self.all_elements, self.bs_count = scenario.sizes["element"], scenario.bs_count
        self.listeners, self.access = scenario.listeners, scenario.access
        self.users = {name: scenario.sizes[f"{name}_user"] for name in self.directions}
        self.centre = (scenario.subcarriers or 1) // 2  # the subcarrier of `Centre-IRS`
        self.is_in_watts = scenario.snr_db is None
        self._shapes: dict[tuple[bool, bool], Problem] = {}

    @cached_property
    def _given(self) -> dict[str, Any]:
        given: dict[str, Any] = {}
        for name, own in declared(Scenario).items():
            key, value = keys.key_of_scenario(name), getattr(self.scenario, name)
            if isinstance(value, PerLink):
                links = parts_of(own.kind, value).items()
                given |= {f"{key}.{link}".removesuffix(f".{ALL_LINKS}"): x for link, x in links}
            elif name == "irs_sizes" and value:
                given[key] = [f"{rows}x{columns}" for rows, columns in value]
            elif name not in ("origin", "model_parameters"):
                given[key] = plain(value)
        s, names = self.scenario, models.links_in_the_air(self.scenario)
        given |= {f"scenario.rician.{x}": DRAWN for x in names if models.rician_of(s, x) is None}
        given |= {f"{PARAMETERS}.{key}": x for key, x in models.parameters_of(s).items()}
        # Links that came later must not reach the store's keys, unless they are there.
        absent = (
            *[f"_to_{LISTENER}"] * (not s.listeners),
            *[BETWEEN_IRSS] * (not self.has_coupling),
        )
        given[MODEL] = models.model_name(s)
        return {key: x for key, x in given.items() if not key.endswith(absent)}

    @cached_property
    def settings(self) -> dict[str, Any]:
        """JSON values, under the command line's keys."""
        settings = dict(self._given)
        if settings["snr_db"] is None:
            settings["snr_db"] = round(link_budget.snr_db(self.scenario), 6)
        if self.training:
            settings["rho"] = ""
        if own_grids(self.scenario):  # the tables count its elements
            settings["irs_size"] = [1, self.all_elements]
        for key, value in self._given.items():
            if (kind := keys.kind_of(key)).parts == COORDINATES:
                settings |= {f"{key}.{axis}": x for axis, x in parts_of(kind, value).items()}
        return settings

    @cached_property
    def identity(self) -> dict[str, Any]:
        """Defaults are left out, so that a new setting keeps the store's old keys valid."""
        own = {key: x for key, x in self._given.items() if _PAPERS_DROPS._given.get(key) != x}
        if MODEL in own:  # it is known by what it computes, and not by its name
            each = (x.models.user_defined for x in self.distribution.means)
            own[MODEL] = next(x.function.program_hash for x in each if x)
        return own

    @cached_property
    def has_errors(self) -> bool:
        is_relative = has_relative_errors(self.scenario)
        return bool(self.training) or self.distribution.has_errors or is_relative

    @property
    def has_coupling(self) -> bool:
        return models.has_double_reflection(self.scenario)

    @property
    def has_bounded_errors(self) -> bool:
        return self.scenario.relative_error_radius is not None

    def without_irs(self, drawn: Problem) -> Problem:
        """A bound on the errors is then that of the direct row alone."""
        direct = drawn.without_irs()
        return self._with_relative_errors(direct) if self.has_bounded_errors else direct

    def _with_relative_errors(self, drawn: Problem) -> Problem:
        return with_relative_errors(self.scenario, drawn, self.distribution.has_errors)

    @cached_property
    def training(self) -> Training | None:
        """With pilots, `draw` gives the truth."""
        return Training(self.scenario) if self.scenario.pilot_frames else None

    @property
    def error_keys(self) -> tuple[str, ...]:
        """The keys of `identity` that change the errors and leave the estimates."""
        levels = (key for key in self._given if key.startswith("scenario.nmse_db"))
        sizing = (
            "rho",
            "scenario.alpha",
            "scenario.error_scale",
            "scenario.listener_nmse_db",
            *levels,
        )
        is_added = self.scenario.error_model == "added"
        others = (f"scenario.{key}" for key in ("error_correlation", *RELATIVE_ERRORS))
        return *others, *(sizing if is_added else ())

    @cached_property
    def distribution(self) -> Distribution:
        return distribution_of(self.scenario)

    @property
    def program(self) -> Hashable:
        """Equal for sources that share their compiled programs."""
        s = self.scenario
        kinds = bool(s.error_correlation), *(getattr(s, key) is None for key in RELATIVE_ERRORS)
        return shapes_of(self.distribution), kinds, bool(self.training)

    @property
    def irs_correlation(self) -> SharedCorrelation | None:
        """What `draw` leaves out of the hops' errors."""
        return irs_correlation_of(self.scenario)

    def draw(self, seed: int, indices: Indices, room: int | None = None) -> Problem:
        """With `room`, by the program of an IRS with so many elements."""
        dist = self.distribution
        if room is None:
            white = draw_chunk(dist, seed, indices)
        else:
            assert room >= self.all_elements, "the others would be cut off"
            wide = draw_chunk(replace(dist, links=dist.links.with_room_for(room)), seed, indices)
            white = with_elements(wide, self.all_elements)
        white = self._with_relative_errors(white)
        return jax.device_put(with_correlated_antennas(white, self.scenario.error_correlation))

    def one_drop_shapes(self, is_estimated: bool = False) -> Problem:
        key = is_estimated and bool(self.training), jax.config.values["jax_enable_x64"]
        if key not in self._shapes:
            self._shapes[key] = self._shapes_of_a_drop(is_estimated)
        return self._shapes[key]

    def _shapes_of_a_drop(self, is_estimated: bool) -> Problem:
        """Written out, since tracing the draw takes as long as loading a program."""
        s, dist, sizes = self.scenario, self.distribution, self.scenario.sizes
        each_irs = (s.irs_count,) if s.irs_count > 1 else ()

        def zeros(shape: tuple[int, ...], kind: type = float) -> Any:
            return np.broadcast_to(jax.dtypes.canonicalize_dtype(kind).type(0), shape)

        fields: dict[str, Any] = dict(dist.counts)
        fields |= {key: zeros(x.shape) for key, x in dist.numbers.items()}
        fields |= {SIDES[name]: zeros((len(x), *each_irs)) for name, x in dist.depths.items()}
        fields |= {BETWEEN_IRSS: zeros((self.all_elements,) * 2, complex)} if dist.pairs else {}
        for name in s.directions if dist.serving else ():
            fields[SERVING[name]] = zeros((sizes[f"{name}_user"], s.bs_count))
        for name in s.links:
            factors = [s.irs_count if x == "irs" else s.bs_count for x in station_axes(name)]
            shape = tuple(sizes[axis] for axis in LINK_AXES[name])
            has_profile = each_irs and name not in HOPS_OF
            fields[name] = Link(
                zeros((*(sizes[x] for x in band_axes(sizes)), *shape), complex),
                zeros(shape[:-2]),
                error_profile=zeros(shape[:-2] + each_irs) if has_profile else None,
                subcarrier_axis=subcarrier_axis_of(name, sizes),
                error_by_station=zeros((*shape[:-2], *factors))
                if factors and s.bs_count > 1
                else None,
            )
        problem = with_correlated_antennas(
            self._with_relative_errors(Problem(**fields)), s.error_correlation
        )
        if is_estimated and self.training and (elements := self.all_elements):

            def estimated(name: str, link: Link) -> Link | None:
                *users, rx, tx = link.estimate.shape
                shapes = (*users, rx, elements, tx), (*users, elements + 1, elements + 1)
                cascade, covariance = (zeros(x, complex) for x in shapes)
                own = Link(link.estimate, cascade=cascade, cascaded_error_cov=covariance)
                return own if name in HOPS_OF else None

            problem = replace(problem.map_links(estimated), truth=problem.as_truth())
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), problem)


_PAPERS_DROPS = RandomDrops(Scenario())
Source = RandomDrops | FileDrops


def source_of(config: Config, files: OpenFiles) -> Source:
    changes = {key: config[key] for key in TOP_LEVEL if key in config} | section(config, SCENARIO)
    with in_section(SCENARIO, section(POINT_SETTINGS, SCENARIO)):
        if not (channels := section(config, "channels")):
            return RandomDrops(with_changes(config.get(SCENARIO, _PAPERS_DROPS.scenario), changes))
        # A file brings its own powers and noises, so any one of them may be given alone.
        refuse_snr_with_units(changes)
        given = {k: x for k, x in changes.items() if x is not None or k not in (*TOP_LEVEL, *UNITS)}
        units = {k: declared(Scenario)[k].kind.check(k, given.pop(k)) for k in UNITS if k in given}
        given = {k: x for k, x in given.items() if k not in ACCESS.values() or x != keys.FILES_OWN}
        checked = with_changes(_PAPERS_DROPS.scenario, given)
    for key in RandomDrops(checked).identity:
        if key not in POINT_SETTINGS or not POINT_SETTINGS[key].for_files:
            raise InputError(
                f"{key} has no effect with channels=file. Leave it out, and set weights and "
                "streams in the file or its mapping."
            )
    with in_section("channels", channels):
        options = keys.FileOptions(**channels)
    snr_db, rho, grid = (getattr(checked, key) if key in given else None for key in TOP_LEVEL)
    file = _file(options.path, options.mapping, files)
    if options.truth is not None:
        if (key := repr((id(file), str(options.truth)))) not in files:
            files[key] = file.beside(str(options.truth))
        file = files[key]
    if options.errors == "measured":
        if file.problem.truth is None:
            raise InputError(
                "channels.errors=measured needs the true channels. Give channels.truth."
            )
        file = file.measured
    access = {name: getattr(checked, key) for name, key in ACCESS.items() if key in given}
    return FileDrops(file, options, checked, snr_db, rho, grid and math.prod(grid), units, access)


def _file(path: Any, mapping: Any, files: OpenFiles) -> ChannelFile:
    if isinstance(path, ChannelFile):
        return path
    if path is None and mapping is None:
        raise InputError("channels=file has no file. Give channels.path=your_file.mat.")
    path = None if path is None else str(path)
    mapping = mapping if mapping is None or isinstance(mapping, Mapping) else str(mapping)
    if (key := repr((path, mapping))) not in files:
        name = " ".join(str(part) for part in (path, mapping) if part)
        files[key] = ChannelFile.read(name, path, mapping)
    return files[key]
