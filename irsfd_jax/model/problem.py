"""What a designer knows.

Users hold a problem with a leading drop axis on every array. The model's functions see one drop.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from irsfd_jax.checks import as_choice, is_tracer
from irsfd_jax.core.covariance import SharedCorrelation
from irsfd_jax.core.link import Link, spread_numbers
from irsfd_jax.declarations import SparseSettings, declared
from irsfd_jax.errors import InputError, note
from irsfd_jax.model.design import Design
from irsfd_jax.model.hardware import FULLY_CONNECTED, Hardware, idle_settings
from irsfd_jax.model.layout import (
    ACCESS,
    BETWEEN_IRSS,
    DIRECTION_AXES,
    DIRECTION_KEYS,
    FIXED,
    HOPS,
    HOPS_OF,
    LINEAR,
    LINK_AXES,
    LISTENER,
    LISTENER_AXES,
    LISTENER_KEYS,
    NODE_AXIS,
    NUMBERS,
    OVERHEARD,
    SERVING,
    SIDES,
    STATION,
    SUBCARRIER,
    access_of,
    band_axes,
    ends,
    subcarrier_axis_of,
)
from irsfd_jax.model.objective_settings import MIN_RATES, OF_NODES, Objective
from irsfd_jax.model.pilots import Pilots
from irsfd_jax.pytree import STATIC, pytree

Sparse = TypeVar("Sparse", bound=SparseSettings)

_OF_COUPLING = BETWEEN_IRSS, "most_reflections", "reflection_order"

# So ideal hardware and the sum rate add nothing to a problem or a kernel.
pytree(Hardware, elide_defaults=True)
pytree(Objective, elide_defaults=True)


@pytree
@dataclass(frozen=True, kw_only=True)
class Problem:
    """What a designer knows in each drop. Get one from `draw_problem` or `make_problem`.

    It is a JAX pytree, and each array starts with the drop axis. Powers and noises are linear, in
    one unit. Each link, such as `bs_to_dl`, has an `estimate` (drop, users, receive
    antenna, transmit antenna) and the `error_var`, `error_tx` and `error_rx` of its errors. A link
    that is None is zero. A direction or an IRS with no links is absent. With `subcarriers`, each
    estimate has that axis after the drop.

    Attributes:
        power_ul: Each uplink user's power limit: (drop, ul_user).
        noise_bs: The noise power at each receive antenna of the BS: (drop,).
        weight_ul: Each uplink user's weight in the sum rate: (drop, ul_user).
        streams_ul: The number of data streams of each uplink user.
        power_bs: The power limit of the BS, for all its users together: (drop,). With several
            stations, that of each: (drop, station).
        noise_dl: The noise power at each antenna of each downlink user: (drop, dl_user).
        weight_dl: Each downlink user's weight: (drop, dl_user).
        streams_dl: The number of data streams of each downlink user.
        access_ul: How the BS decodes its users: "linear", or "sic" for one after another.
            "orthogonal" is for `simulate` alone: each user then has its own share of the time.
        access_dl: The same for the downlink: "linear", "noma", "rsma" or "orthogonal".
        error_radius_dl: The largest norm of each downlink user's channel error, or None.
        fixed_theta: Reflections that a solver may not change: (drop, element), or None.
        fixed_theta_blocks: The same for `Design.theta_blocks`.
        fixed_theta_through: The same for `Design.theta_through`.
        fixed_theta_through_blocks: The same for `Design.theta_through_blocks`.
        ul_behind: 1 for the uplink users behind a STAR surface, else 0: (drop, ul_user), or None.
            With several IRSs it may be (drop, ul_user, irs).
        dl_behind: The same for the downlink users.
        bs_count: How many equal stations share the BS's antenna axes, one after the other.
        ul_serving: 1 where a station decodes a user, else 0: (drop, ul_user, station). With None,
            all stations serve every user.
        dl_serving: The same for the stations that send to a downlink user.
        irs_count: How many IRSs share the element axis, one after the other.
        irs_sizes: The elements of each, if they differ. Otherwise None.
        irs_to_irs: The paths between elements, S: (drop, element, element), or None. Entry (l, m)
            carries the wave that leaves element m to element l. Θ then acts as `(I − Θ S)⁻¹ Θ`.
        most_reflections: With `irs_to_irs`, paths over more elements are left out. None keeps all.
        start_theta: Phases from which `Accelerated` makes one more start: (drop, element), or None.
        data_share: The share of the time that pilots leave, by which all rates are multiplied.
        noise_listener: The noise power at each antenna of each listener: (drop, listener). A
            listener has no data. Its links are `bs_to_listener`, `irs_to_listener` and
            `ul_to_listener`.
        weight_listener: Each listener's weight in an objective on its power: (drop, listener).
        listener_behind: As `dl_behind`, for the listeners.
        extra_streams: The number of streams of the BS that carry no data.
        truth: None, or a `Problem` with just the true links. No solver sees it.
        hardware: The `Hardware` of the surface and the radios.
        objective: The `Objective`, with the minimum rates: (drop, ul_user) and (drop, dl_user).
    """

    ul_to_bs: Link | None = None
    bs_to_dl: Link | None = None
    bs_to_bs: Link | None = None
    ul_to_dl: Link | None = None
    bs_to_irs: Link | None = None
    irs_to_bs: Link | None = None
    irs_to_dl: Link | None = None
    ul_to_irs: Link | None = None
    bs_to_listener: Link | None = None
    irs_to_listener: Link | None = None
    ul_to_listener: Link | None = None

    power_ul: Float[Array, "*drop ul_user"] | None = None
    noise_bs: Float[Array, "*drop"] | None = None
    weight_ul: Float[Array, "*drop ul_user"] | None = None
    streams_ul: int = field(default=0, metadata=STATIC)
    access_ul: str = field(default=LINEAR, metadata=STATIC)

    power_bs: Float[Array, "..."] | None = None
    noise_dl: Float[Array, "*drop dl_user"] | None = None
    weight_dl: Float[Array, "*drop dl_user"] | None = None
    streams_dl: int = field(default=0, metadata=STATIC)
    access_dl: str = field(default=LINEAR, metadata=STATIC)
    error_radius_dl: Float[Array, "*drop dl_user"] | None = None

    noise_listener: Float[Array, "*drop listener"] | None = None
    weight_listener: Float[Array, "*drop listener"] | None = None
    extra_streams: int = field(default=0, metadata=STATIC)

    fixed_theta: Complex[Array, "*drop element"] | None = None
    fixed_theta_blocks: Complex[Array, "*drop group row column"] | None = None
    fixed_theta_through: Complex[Array, "*drop element"] | None = None
    fixed_theta_through_blocks: Complex[Array, "*drop group row column"] | None = None
    # Not Boolean, so that `jax.grad` takes a whole problem.
    ul_behind: Float[Array, "..."] | None = None
    dl_behind: Float[Array, "..."] | None = None
    listener_behind: Float[Array, "..."] | None = None
    bs_count: int = field(default=1, metadata=STATIC)
    ul_serving: Float[Array, "*drop ul_user station"] | None = None
    dl_serving: Float[Array, "*drop dl_user station"] | None = None
    irs_count: int = field(default=1, metadata=STATIC)
    irs_sizes: tuple[int, ...] | None = field(default=None, metadata=STATIC)
    irs_to_irs: Complex[Array, "*drop element element"] | None = None
    most_reflections: int | None = field(default=None, metadata=STATIC)
    start_theta: Complex[Array, "*drop element"] | None = None
    data_share: Float[Array, "*drop"] | None = None
    truth: "Problem | None" = None
    hardware: Hardware = field(default_factory=Hardware)
    objective: Objective = field(default_factory=Objective)
    # By direct link. Users call `pilots`, which explains when there are none.
    received_pilots: dict[str, Pilots] | None = field(default=None, repr=False)
    # Only inside the kernels: the objective's place among `KINDS`, in place of its kind.
    objective_index: Int[Array, "*drop"] | None = field(default=None, repr=False)
    # Only inside the kernels: it stands for the IRS's side of every hop's error.
    irs_correlation: SharedCorrelation | None = field(default=None, repr=False)
    # The checks work it out: the most stations that serve one downlink user. None is all.
    cluster_size: int | None = field(default=None, repr=False, metadata=STATIC)
    # And this, unless `irs_to_irs` has loops: how many elements a wave may have met before each.
    reflection_order: tuple[int, ...] | None = field(default=None, repr=False, metadata=STATIC)

    def __post_init__(self) -> None:
        with suppress(AttributeError, StopIteration):
            shapes = self.number_shapes | self.side_shapes | {"data_share": self.drop_shape}
            spread_numbers(self, shapes | {"error_radius_dl": shapes.get("weight_dl", ())})
        hardware, objective = Hardware() if self.hardware is None else self.hardware, self.objective
        if objective is None or isinstance(objective, str) or callable(objective):
            objective = Objective(objective or Objective.kind)
        with suppress(AttributeError, StopIteration):
            hardware = _for_drops(hardware, self.drop_shape)
        with suppress(AttributeError, StopIteration):
            objective = _for_users(objective, self) if objective.given else objective
        vars(self).update(hardware=hardware, objective=objective)

    @property
    def number_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each power, noise and weight that the links call for."""
        keys = [key for name in self.directions for key in DIRECTION_KEYS[name][:3]]
        keys += LISTENER_KEYS if self.listeners else ()
        return {key: (*self.drop_shape, *NUMBERS[key].shape(self.sizes)) for key in keys}

    @property
    def side_shapes(self) -> dict[str, tuple[int, ...]]:
        """The same for the sides of the users and the listeners."""
        sizes = self.sizes
        return {SIDES[k]: (*self.drop_shape, sizes[x]) for k, x in NODE_AXIS.items() if x in sizes}

    @property
    def listeners(self) -> int:
        """How many receivers with no data there are."""
        return self.sizes.get(LISTENER, 0)

    @property
    def has_cascades(self) -> bool:
        """Whether some direct link, or its error, depends on θ."""
        return any(link.depends_on_theta for link in self.links.values())

    @property
    def elements_of_each_irs(self) -> tuple[int, ...]:
        """Whether they differ or not."""
        return self.irs_sizes or (self.sizes.get("element", 0) // self.irs_count,) * self.irs_count

    @property
    def group_size(self) -> int:
        """The elements of the largest group. A fully connected surface has all its own."""
        size = self.hardware.group_size
        return max(self.elements_of_each_irs) if size == FULLY_CONNECTED else size

    @property
    def block_sizes(self) -> dict[str, int]:
        """The axes of `theta_blocks`. A smaller IRS fills only the top left of its block."""
        size = self.group_size
        groups = sum(-(-each // size) for each in self.elements_of_each_irs)
        return {"group": groups, "row": size, "column": size}

    @property
    def fixed_surface(self) -> Design | None:
        """A design with just the fixed θ, if there is one."""
        parts = {name: x for key, name in FIXED.items() if (x := getattr(self, key)) is not None}
        return Design(**parts) if parts and "element" in self.sizes else None

    def with_fixed_surface(self, design: Design | None) -> Self:
        """A copy whose solvers must keep this design's θ. With None, they are free."""
        parts: Any = {key: getattr(design, name, None) for key, name in FIXED.items()}
        return replace(self, **parts)

    @property
    def links(self) -> dict[str, Link]:
        """The links that are present, by name."""
        return {name: link for name in LINK_AXES if (link := getattr(self, name)) is not None}

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each axis after the drop that some link has, and any stations."""
        elements = [x.cascade.shape[-2] for x in self.links.values() if x.cascade is not None]
        others = dict(zip(["element"], elements, strict=False))
        others |= {STATION: count} if type(count := self.bs_count) is int and count > 1 else {}
        return others | {
            axis: size
            for name, link in self.links.items()
            for axis, size in zip(_axes(name, link)[::-1], link.estimate.shape[::-1], strict=False)
        }

    @property
    def subcarriers(self) -> int | None:
        """How many there are. None is one narrow band, with no such axis."""
        return self.sizes.get(SUBCARRIER)

    def at_subcarrier(self, index: int) -> "Problem":
        """The narrowband problem with one subcarrier's channels, counted from 0."""
        if not -(count := self.subcarriers or 1) <= index < count:
            raise InputError(f"There is no subcarrier {index}. Give 0 to {count - 1}.")
        truth = self.truth and self.truth.at_subcarrier(index)
        return replace(self, truth=truth).map_links(lambda _, link: link.at_subcarrier(index))

    @property
    def directions(self) -> tuple[str, ...]:
        """Those of "ul" and "dl" that have users."""
        sizes = self.sizes
        return tuple(name for name in DIRECTION_AXES if f"{name}_user" in sizes)

    @property
    def streams(self) -> tuple[int, ...]:
        """The streams of each user, for each of `directions`."""
        return tuple(getattr(self, f"streams_{name}") for name in self.directions)

    @property
    def access(self) -> dict[str, str]:
        """That of each direction, where it is not linear."""
        return access_of(self, self.directions)

    @property
    def drop_shape(self) -> tuple[int, ...]:
        """`(drops,)`, or `()` for one drop with no drop axis."""
        name, link = next(iter(self.links.items()))
        return link.estimate.shape[: -len(_axes(name, link))]

    def pair_of(self, name: str) -> tuple[int, int]:
        """The places among `directions` of a direct link's receivers, and of its transmitters."""
        start, end = ends(name)
        own = "ul" if end == "bs" else "dl", "dl" if start == "bs" else "ul"
        return self.directions.index(own[0]), self.directions.index(own[1])

    def map_links(self, change: Callable[[str, Link], Link | None]) -> Self:
        """A copy with `change(name, link)` in place of each link. None removes a link."""
        changed = {name: change(name, link) for name, link in self.links.items()}
        return replace(self, **changed)  # type: ignore[arg-type]

    def only(self, *directions: str) -> "Problem":
        """These directions ("ul", "dl") alone, without the links that they have no use for."""
        axes = {axis for name in directions for axis in DIRECTION_AXES[name]}
        axes |= {"element", *LISTENER_AXES}
        links = {name: link for name, link in self.links.items() if axes >= set(LINK_AXES[name])}
        scalars = {key: getattr(self, key) for name in directions for key in DIRECTION_KEYS[name]}
        others = (*FIXED, *(SIDES[x] for x in directions), "irs_count", "irs_sizes", "hardware")
        kept = {key: getattr(self, key) for key in (*others, "start_theta", "data_share")}
        if any("element" in LINK_AXES[name] or x.cascade is not None for name, x in links.items()):
            kept |= {key: getattr(self, key) for key in _OF_COUPLING}
        of_users = (keys[name] for keys in (SERVING, ACCESS) for name in directions)
        kept |= {key: getattr(self, key) for key in ("bs_count", "cluster_size", *of_users)}
        kept["error_radius_dl"] = self.error_radius_dl if "dl" in directions else None
        kept["extra_streams"] = self.extra_streams if "dl" in directions else 0
        if LISTENER in {x for name in links for x in LINK_AXES[name]}:
            kept |= {key: getattr(self, key) for key in (*LISTENER_KEYS, SIDES[LISTENER])}
        kept["objective"] = self.objective.for_directions(directions)
        kept["truth"] = self.truth and self.truth.only(*directions)
        pilots = {name: x for name, x in (self.received_pilots or {}).items() if name in links}
        kept["received_pilots"] = pilots or None
        return Problem(**links, **scalars, **kept)  # type: ignore[arg-type]

    @property
    def used_hardware(self) -> Hardware:
        """Without what is idle, for lack of an IRS or of a second direction."""
        has = "element" in self.sizes, len(self.directions) == 2
        return self.hardware.without(*idle_settings(self.hardware, *has))

    def without_idle_sides(self) -> Self:
        """Only a STAR surface has a use for them, and they would compile anew."""
        is_idle = not self.used_hardware.star and any(
            getattr(self, x) is not None for x in SIDES.values()
        )
        return self.without_sides() if is_idle else self

    def without_sides(self) -> Self:
        """A copy in which all are in front of a STAR surface."""
        return replace(self, ul_behind=None, dl_behind=None, listener_behind=None)

    def without_irs(self) -> Self:
        """A copy with the direct links alone."""

        def direct(name: str, link: Link) -> Link | None:
            if link.cascaded_error_cov is not None:  # the direct path keeps its own errors
                own = link.cascaded_error_cov[..., 0, 0].real
                link = replace(
                    link, error_var=own + (0 if link.error_var is None else link.error_var)
                )
            return None if "element" in LINK_AXES[name] else link.without_cascade()

        truth = self.truth and self.truth.without_irs()
        return replace(
            self.with_fixed_surface(None).without_coupling(),
            irs_count=1,
            irs_sizes=None,
            start_theta=None,
            truth=truth,
        ).map_links(direct)

    def without_coupling(self) -> Self:
        """A copy with no paths between elements."""
        nothing: Any = dict.fromkeys(_OF_COUPLING)
        return self if self.irs_to_irs is None else replace(self, **nothing)

    def without_listeners(self) -> Self:
        """A copy with no listeners and no extra streams."""
        links: Any = {name: None for name in self.links if LISTENER in ends(name)}
        return replace(self, **links, extra_streams=0) if links or self.extra_streams else self

    def with_all_direct_links(self) -> Self:
        """With zeros for those that are absent: a path over the IRS may still join their ends."""
        return self._with_zeros(HOPS_OF)

    def with_links_to_listeners(self) -> Self:
        """With zeros for the direct ones that are absent, so that no scheme loses a listener."""
        return self._with_zeros(OVERHEARD.values())

    def with_irs_in_each_direction(self) -> Self:
        """With hops of zeros for a direction that does not reach the IRS."""
        lacking = [x for x in self.directions if "element" not in self.only(x).sizes]
        return self._with_zeros([hop for name in lacking for hop in HOPS[name]])

    def _with_zeros(self, names: Iterable[str]) -> Self:
        sizes, zeros = self.sizes, dict[str, Any]()
        for name in (x for x in names if x not in self.links and sizes.keys() >= {*LINK_AXES[x]}):
            shape = *self.drop_shape, *(sizes[x] for x in (*band_axes(sizes), *LINK_AXES[name]))
            estimate: Any = np.zeros(shape, next(iter(self.links.values())).estimate.dtype)
            zeros[name] = Link(estimate, subcarrier_axis=subcarrier_axis_of(name, sizes))
        return replace(self, **zeros)

    def has_reflection(self, name: str) -> bool:
        """Whether a cascade, or both hops, join the ends of this direct link."""
        has_cascade = name in self.links and self.links[name].cascade is not None
        return has_cascade or self.links.keys() >= {*HOPS_OF[name]}

    def as_truth(self) -> "Problem":
        """Its channels alone. Hops that were fitted to a cascade keep the mark of that."""
        links: Any = {
            name: replace(link.exact(), cascaded_error_var=link.cascaded_error_var)
            for name, link in self.links.items()
        }
        return Problem(**links)

    def without_truth(self) -> Self:
        """What a designer may see."""
        return self if self.truth is None else replace(self, truth=None)

    def on_true_channels(self) -> Self:
        """A copy with the truth's links, which are exact."""
        if self.truth is None:
            raise InputError(
                "The problem has no truth. Give one, as in replace(problem, truth=...)."
            )
        gone = *LINK_AXES, "truth", "received_pilots", "irs_correlation", "error_radius_dl"
        changes: Any = dict.fromkeys(gone) | self.truth.without_errors().links
        return replace(self, **changes)

    def pilots(self, name: str) -> Pilots:
        """The `Pilots` from which a direct link, such as "bs_to_dl", was estimated."""
        if not self.received_pilots:
            raise InputError(
                "This problem has no received pilots. They come with a scenario's pilot_frames, in "
                "fresh_drops and in a sweep, but for the schemes perfect-CSI and Statistical-IRS."
            )
        return self.received_pilots[as_choice("pilots", name, list(self.received_pilots))]

    def without_pilots(self) -> Self:
        """A copy with no received pilots. Their shape would compile each count of frames anew."""
        return self if self.received_pilots is None else replace(self, received_pilots=None)

    def whole_cascade(self, name: str) -> Any:
        """Of a direct link, over its hops and its own `cascade`: (drop, users, rx, element, tx)."""
        link = self.links[name]
        xp, (*each, rx, tx) = link.estimate.__array_namespace__(), link.estimate.shape
        whole = link.cascade
        if whole is None:
            whole = xp.zeros((*each, rx, self.sizes["element"], tx), link.estimate.dtype)
        if any(hop not in self.links for hop in HOPS_OF[name]):
            return whole
        (start, end), (g, b) = ends(name), (self.links[hop].estimate for hop in HOPS_OF[name])
        g = g[..., None, :, :] if start == "ul" else g
        b = xp.expand_dims(b, -len(LINK_AXES[name])) if end != "bs" else b
        return whole + g[..., None] * b[..., None, :, :]

    def paths(self, name: str) -> Any:
        """A direct link's own coefficient, and each element's: (drop, users, rx, tx, path)."""
        direct = self.links[name].estimate[..., None]
        if "element" not in self.sizes:
            return direct
        return direct.__array_namespace__().concatenate([direct, self.whole_cascade(name).mT], -1)

    def without_errors(self) -> Self:
        """A copy whose estimates are exact: what a non-robust designer believes."""
        return replace(self, error_radius_dl=None).map_links(lambda _, link: link.exact())


def _axes(name: str, link: Link) -> tuple[str, ...]:
    return LINK_AXES[name] if link.subcarrier_axis is None else (SUBCARRIER, *LINK_AXES[name])


def _for_users(objective: Objective, problem: Problem) -> Objective:
    """With a value for each drop and node. The minimum rates of an absent direction are gone."""
    rates: dict[str, Any] = {}
    for key, name in OF_NODES.items():
        if NODE_AXIS[name] not in problem.sizes:
            rates[key] = 0.0 if name in MIN_RATES else getattr(objective, key)
            if key in objective.given and name in MIN_RATES:
                note(f"{key} is not used, since there is no {name}_user.")
        elif key in objective.given:
            rates[key] = value = getattr(objective, key)
            shape = (*problem.drop_shape, problem.sizes[NODE_AXIS[name]])
            if np.shape(value) == shape[:-1] and shape[1:] == (1,):  # the one user's, in each drop
                value = value[:, None]
            with suppress(TypeError, ValueError):  # what does not fit is refused where it is used
                if np.shape(value) != shape:
                    rates[key] = (jnp if is_tracer(value) else np).broadcast_to(value, shape)
    others = _for_drops(objective.without(*OF_NODES), problem.drop_shape)
    return others.changed(rates)


def _for_drops(settings: Sparse, drops: tuple[int, ...]) -> Sparse:
    """With these leading axes on every array. What cannot have them is left as it is."""

    def spread(value: Any, own_axes: int) -> Any:
        shape = np.shape(value)
        leading, own = shape[: len(shape) - own_axes], shape[len(shape) - own_axes :]
        fits = leading == drops and not isinstance(value, float)
        if fits or isinstance(value, jax.ShapeDtypeStruct):
            return value
        if isinstance(value, jax.core.Tracer):
            return value if leading else jnp.broadcast_to(value, drops + own)
        rows = np.reshape(np.asarray(value), (-1, *own))  # another problem's serve, if all alike
        return np.broadcast_to(rows[0], drops + own) if (rows == rows[:1]).all() else value

    kinds = {key: own.kind for key, own in declared(type(settings)).items() if not own.kind.static}
    arrays = {k: spread(x, kinds[k].depth) for k, x in settings.given.items() if k in kinds}
    return settings.changed(arrays)
