"""Problems and designs in the terms of the core, which knows no uplink, downlink or BS.

Each direction is a flow, with a group of transmitters and a group of receivers. Where the time is
split, each slot has its own flows, and its own copy of the surface's elements. The listeners are a
further group of receivers in each slot.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Shaped

from irsfd_jax.core import irs_rows
from irsfd_jax.core.band import by_subcarrier
from irsfd_jax.core.cascades import Cascade
from irsfd_jax.core.covariance import Covariance
from irsfd_jax.core.decoding import Decoding
from irsfd_jax.core.flows import BandBeams, Flow
from irsfd_jax.core.goal import SIDES_OF_THETA, Outcome, ratio
from irsfd_jax.core.link import Link
from irsfd_jax.core.network import Hop, Network, Slots
from irsfd_jax.core.radios import Radios
from irsfd_jax.core.stations import Stations
from irsfd_jax.core.surfaces.elements import Entries, Phases
from irsfd_jax.core.surfaces.surface import Surface
from irsfd_jax.core.surfaces.wiring import Coefficients
from irsfd_jax.model import access
from irsfd_jax.model.composition import surface_of
from irsfd_jax.model.correlation import with_matrices
from irsfd_jax.model.design import Design
from irsfd_jax.model.layout import (
    DIRECTION_KEYS,
    LINK_AXES,
    LISTENER,
    NODE_AXIS,
    OWN_LINK,
    RSMA,
    SERVING,
    SIDES,
    ends,
)
from irsfd_jax.model.problem import Problem
from irsfd_jax.units import from_db


class _Row(NamedTuple):
    """Where a flow comes from, or a group of listeners."""

    problem: Problem
    number: int  # of that problem
    slot: int
    direction: str  # or LISTENER

    @property
    def nodes(self) -> tuple[str, str]:
        """The transmitting kind, and the receiving one."""
        return ends(OWN_LINK[self.direction]) if self.direction in OWN_LINK else ("", LISTENER)

    @property
    def users(self) -> int:
        return self.problem.sizes[f"{self.direction}_user"]

    def of(self, pattern: str, designs: Sequence[Design]) -> Any:
        return getattr(designs[self.number], pattern.format(self.direction))


@dataclass(frozen=True, eq=False)
class Translation:
    """Of one problem, or of the slots of half duplex, which then have these shares of the time.

    A surface that switches in time gives each problem two slots: one for the users in front, in
    which it reflects, and one for those behind.
    """

    problems: Sequence[Problem]
    shares: Float[Array, " problem"] | None = None

    @cached_property
    def _turns(self) -> int:
        """The slots of each problem."""
        return self.problems[0].used_hardware.turns

    @cached_property
    def _slots(self) -> list[Problem]:
        return [problem for problem in self.problems for _ in range(self._turns)]

    @cached_property
    def _rows(self) -> list[_Row]:
        slots = enumerate(self._slots)
        return [_Row(x, n // self._turns, n, name) for n, x in slots for name in x.directions]

    @cached_property
    def _listeners(self) -> list[_Row]:
        slots = enumerate(self._slots)
        return [_Row(x, n // self._turns, n, LISTENER) for n, x in slots if x.listeners]

    @cached_property
    def _extras(self) -> list[int]:
        """The flows whose transmitter also sends extra streams."""
        rows = enumerate(self._rows)
        return [n for n, x in rows if x.direction == "dl" and x.problem.extra_streams]

    @cached_property
    def _commons(self) -> list[_Row]:
        return [x for x in self._rows if x.problem.access.get(x.direction) == RSMA]

    @property
    def _elements(self) -> int:
        return self.problems[0].sizes.get("element", 0)

    # Users.

    def _behind(self, row: _Row, node: str) -> Float[Array, "node element"]:
        """1 at the elements that have the node behind them."""
        problem = row.problem
        sides = None if node == "bs" else getattr(problem, SIDES[node])
        sides = jnp.zeros(problem.sizes.get(NODE_AXIS.get(node, ""), 1)) if sides is None else sides
        each = jnp.asarray(sides, float).reshape(len(sides), -1)
        each = jnp.broadcast_to(each, (len(sides), problem.irs_count))
        return _for_elements(problem, each)

    def _is_served(self, row: _Row) -> Bool[Array, " user"]:
        if self._turns == 1:
            return jnp.ones(row.users, bool)
        return self._behind(row, row.direction).any(axis=1) == row.slot % 2

    def for_users(self, values_of: Callable[[Problem, str], Array]) -> Float[Array, " user"]:
        """From each direction's values. In the slots where a user is silent, it has 0."""
        each = [values_of(row.problem, row.direction) for row in self._rows]
        if self._turns > 1:
            each = [x * self._is_served(row) for x, row in zip(each, self._rows, strict=True)]
        return jnp.concatenate(each)

    def _over_turns(self, each: Sequence[Array], count: Callable[[Problem], int]) -> list[Array]:
        """Each slot has `count` of these. A problem's are the sums over its slots."""
        rest, sums = list(each), []
        for n in map(count, self.problems):
            own, rest = rest[: n * self._turns], rest[n * self._turns :]
            sums += [sum(own[k + n :: n], own[k]) for k in range(n)]
        return sums

    def of_users(self, values: Shaped[Array, "*each _user"]) -> Shaped[Array, "*each _own"]:
        """The way back from `for_users`."""
        if self._turns == 1:
            return values
        each = self._over_turns(list(jnp.moveaxis(values, -1, 0)), _user_count)
        return jnp.stack(each, axis=-1)

    def outcome(self, found: Outcome) -> Outcome:
        """As users know it."""
        found = found._replace(rates=self.of_users(found.rates), powers=self.of_users(found.powers))
        if found.leaks is not None:
            found = found._replace(leaks=self.of_users(found.leaks.T).T)
        if found.theta is None:
            return found
        covariances = self._over_turns(
            found.covariances, lambda x: x.sizes.get("ul_user", 0) + ("dl" in x.directions)
        )
        sides = self._by_problem(
            tuple(x for x in (found.theta, found.theta_through) if x is not None)
        )
        surface = sides[0] if len(sides) == 1 else map(jnp.stack, zip(*sides, strict=True))
        parts = dict(zip(SIDES_OF_THETA, surface, strict=False))
        return found._replace(covariances=tuple(covariances), **parts)

    # Designs.

    def theta(self, designs: Sequence[Design]) -> Entries:
        each = [[jnp.asarray(x) for x in _sides(design)] for design in designs]
        if self._turns > 1:
            each = [x for r, t in each for x in ([r, 0 * t], [0 * r, t])]
        sides = tuple(map(jnp.concatenate, zip(*each, strict=True)))
        return self._free_surface.wiring.from_coefficients(sides)

    def _by_problem(self, sides: Coefficients) -> list[Coefficients]:
        each = [jnp.split(x, len(self._slots)) for x in sides]
        slots = range(0, len(self._slots), self._turns)
        return [tuple(x[n + k % self._turns] for k, x in enumerate(each)) for n in slots]

    def surfaces(self, theta: Entries) -> list[dict[str, Any]]:
        """The fields of each problem's `Design` that hold Θ."""
        names = self.problems[0].used_hardware.surface_fields
        each = self._by_problem(self._free_surface.wiring.coefficients(theta))
        return [dict(zip(names, sides, strict=True)) for sides in each]

    def beams(self, designs: Sequence[Design]) -> BandBeams:
        data = (self._served(row, row.of("{}_precoders", designs).mT) for row in self._rows)
        extras = (self._rows[n].of("extra_precoders", designs) for n in self._extras)
        commons = (self._common_beams(row, designs[row.number]) for row in self._commons)
        return *data, *commons, *(x.mT[..., None, :, :] for x in extras if x is not None)

    def _common_beams(self, row: _Row, design: Design) -> Array:
        """Each turn has its part of the streams, and each cell its part of the antennas."""
        assert design.common_precoder is not None and design.dl_precoders is not None
        rows = jnp.split(design.common_precoder.mT, self._turns, axis=-2)[row.slot % self._turns]
        lacking = design.dl_precoders.shape[-1] - rows.shape[-2]
        rows = jnp.pad(rows, [(0, 0)] * (rows.ndim - 2) + [(0, lacking), (0, 0)])[..., None, :, :]
        if row.problem.dl_serving is None:
            return rows
        ones = jnp.ones((row.problem.bs_count, 1, rows.shape[-1]), complex)
        return rows * _stations(row).cells()[1].served(ones)[(None,) * (rows.ndim - 3)]

    def combiners(self, designs: Sequence[Design]) -> BandBeams:
        """Those of each decoding."""

        def of(row: _Row) -> Array:
            rows = row.of("{}_combiners", designs)[..., None, :, :, :]
            if row.direction == "dl" and access.cancelled_messages(row.problem):
                rows = jnp.concatenate(
                    [rows, row.of("sic_combiners", designs).swapaxes(-4, -3)], -4
                )
            return self._served(row, rows).reshape(*rows.shape[:-4], -1, *rows.shape[-2:])

        return tuple(map(of, self._rows))

    def combiner_parts(self, filters: BandBeams) -> list[dict[str, Any]]:
        """The way back, to the fields of each problem's `Design`."""
        pairs = zip(self._rows, filters, strict=True)
        in_rows = [x.reshape(*x.shape[:-3], -1, row.users, *x.shape[-2:]) for row, x in pairs]

        def parts(own: dict[str, Array]) -> dict[str, Any]:
            others = (x[..., 1:, :, :, :].swapaxes(-4, -3) for x in own.values() if x.shape[-4] > 1)
            own = {key: x[..., 0, :, :, :] for key, x in own.items()}
            return own | dict(zip(["sic_combiners"], others, strict=False))

        return list(map(parts, self._by_direction("{}_combiners", in_rows)))

    def _served(self, row: _Row, rows: Array) -> Array:
        if self._turns == 1:
            return rows
        return rows * self._is_served(row).reshape((1,) * (rows.ndim - 3) + (-1, 1, 1))

    def _by_direction(self, pattern: str, beams: Sequence[Array]) -> list[dict[str, Any]]:
        """Each problem's beams or combiners, under names like `pattern`."""
        served = list(map(self._served, self._rows, beams))
        each = iter(self._over_turns(served, lambda x: len(x.directions)))
        return [{pattern.format(name): next(each) for name in x.directions} for x in self.problems]

    def at(self, designs: Sequence[Design]) -> tuple[Network, BandBeams, Phases]:
        """The network with the designs' orders and shares, and their beams and θ."""
        network, beams = self.network(), self.beams(designs)
        rows = {n: self._rows[n] for n in network.decodings}
        chosen = {
            n: access.as_designed(network.decodings[n], designs[x.number]) for n, x in rows.items()
        }
        network = replace(network, decodings=chosen)
        if self._turns > 1:
            parts = jnp.stack([jnp.asarray(x.reflect_share) for x in designs])
            network = network.with_time_shares(self._time_shares(parts))
        return (
            network,
            beams,
            self.theta(designs) if self._elements and designs[0].surface else None,
        )

    def designs(self, network: Network, beams: BandBeams, theta: Phases) -> list[Design]:
        """The way back from `at`."""
        each = self._by_direction("{}_precoders", [rows.mT for rows in beams])
        commons, extras = beams[len(self._rows) :], beams[len(self._rows + self._commons) :]
        for n, rows in zip(self._extras, extras, strict=False):
            each[self._rows[n].number]["extra_precoders"] = rows[..., 0, :, :].mT
        for number, own in enumerate(each):
            pairs = zip(self._commons, commons, strict=False)
            if turns := [rows.sum(axis=-3).mT for row, rows in pairs if row.number == number]:
                own["common_precoder"] = jnp.concatenate(turns, axis=-1)
            own |= self._access_parts(network, number)
        if theta is not None:
            each = [x | y for x, y in zip(each, self.surfaces(theta), strict=True)]
        if self._turns > 1 and network.slots:
            for own, (first, second) in zip(each, network.slots.shares.reshape(-1, 2), strict=True):
                own["reflect_share"] = first / jnp.maximum(first + second, 1e-30)
        return [Design(**own) for own in each]

    def _access_parts(self, network: Network, number: int) -> dict[str, Array]:
        """The orders and the common shares of one problem."""
        parts, rows = (
            dict[str, Array](),
            [(n, x) for n, x in enumerate(self._rows) if x.number == number],
        )
        for name in self.problems[number].access:
            turns = [
                (network.decodings.get(n), self._is_served(x))
                for n, x in rows
                if x.direction == name
            ]
            parts |= access.design_parts(name, turns)
        return parts

    def _time_shares(self, reflect_shares: Float[Array, " problem"]) -> Float[Array, " slot"]:
        shares = jnp.ones(1) if self.shares is None else self.shares
        if self._turns == 1:
            return shares
        return jnp.stack([shares * reflect_shares, shares * (1 - reflect_shares)], axis=1).ravel()

    # The network.

    @cached_property
    def _free_surface(self) -> Surface:
        return surface_of(self._slots)

    @cached_property
    def surface(self) -> Surface:
        surface, first = self._free_surface, self.problems[0]
        if first.fixed_surface:
            fixed = [design for x in self.problems if (design := x.fixed_surface)]
            return replace(surface, fixed=self.theta(fixed))
        if first.start_theta is None or not self._elements:
            return surface
        phases = jnp.concatenate([jnp.asarray(x.start_theta) for x in self._slots])
        phases = irs_rows.from_complex(surface.wiring.to_ports(phases))
        return replace(surface, suggested=surface.wiring.at_phases(phases))

    def network(self, allowed_theta: bool = False) -> Network:
        """`allowed_theta` promises that the surface allows every θ, as in the solvers' loops."""
        surface, count = self.surface, self.problems[0].subcarriers
        if count is None:
            return self._narrowband(surface, allowed_theta)

        def at_one(channels: list[dict[str, Any]]) -> Network:
            each = [_with_channels(*pair) for pair in zip(self.problems, channels, strict=True)]
            return replace(self, problems=each)._narrowband(surface, allowed_theta)

        channels = [{k: (x.estimate, x.cascade) for k, x in p.links.items()} for p in self.problems]
        network: Network = by_subcarrier(at_one, count, channels)
        return network

    def _narrowband(self, surface: Surface, allowed_theta: bool) -> Network:
        first, rows, is_split = self.problems[0], self._rows, len(self._slots) > 1
        is_even = not is_split and not any(_has_profile(first, x) for x in first.links.values())
        if first.irs_correlation and not (surface.operator.is_diagonal and is_even):
            each = [with_matrices(x, x.irs_correlation) for x in self.problems]
            dense = replace(self, problems=[replace(x, irs_correlation=None) for x in each])
            return dense._narrowband(surface, allowed_theta)
        unit_modulus = allowed_theta and surface.is_unitary and is_even
        to_irs, from_irs = self._hops(surface, unit_modulus and not first.irs_correlation)
        receivers, flows = rows + self._listeners, tuple(map(self._flow, range(len(rows)), rows))
        direct = [[_between(r, t) for t in rows] for r in receivers]

        def cascade(r: _Row, t: _Row, link: Link) -> Cascade | None:
            if not (self._elements and link.depends_on_theta):
                return None
            crosses = self._behind(r, r.nodes[1])[:, None] != self._behind(t, t.nodes[0])[None]
            return Cascade.of(link, *self._ports(surface, r.slot, crosses.astype(float)))

        def numbers(place: int) -> tuple[Array, ...]:
            each = (getattr(x.problem, DIRECTION_KEYS[x.direction][place]) for x in rows)
            return tuple(map(jnp.atleast_1d, each))

        stations = {n: _stations(x) for n, x in enumerate(rows) if first.bs_count > 1}
        sending = [n for n, own in stations.items() if own.shares is not None]

        hardware, slots, data_share = first.used_hardware, None, first.data_share
        if data_share is not None and len(self.problems) > 1:
            own = [jnp.asarray(x.problem.data_share) * jnp.ones(x.users) for x in rows]
            data_share = jnp.concatenate(own)
        levels = hardware.tx_distortion_db, hardware.rx_distortion_db
        if is_split or self.shares is not None:
            shares = self._time_shares(jnp.full(len(self.problems), 0.5))
            slots = Slots(shares, jnp.concatenate(list(map(self._is_served, rows))), self._turns)
        return Network(
            flows=flows,
            direct=tuple(tuple(x.without_cascade() for x in links) for links in direct),
            cascades=tuple(
                tuple(cascade(r, t, x) for t, x in zip(rows, links, strict=True))
                for r, links in zip(receivers, direct, strict=True)
            ),
            to_irs=to_irs,
            from_irs=from_irs,
            power=tuple(x.sum()[None] if n in sending else x for n, x in enumerate(numbers(0))),
            noise=(*numbers(1), *(jnp.asarray(x.problem.noise_listener) for x in self._listeners)),
            surface=surface,
            radios=Radios(*(None if x is None else from_db(jnp.asarray(x)) for x in levels)),
            ports=self.ports,
            unit_modulus=unit_modulus,
            correlation=first.irs_correlation,
            data_share=data_share,
            slots=slots,
            radii={
                n: jnp.asarray(x.problem.error_radius_dl)
                for n, x in enumerate(rows)
                if x.direction == "dl" and x.problem.error_radius_dl is not None
            },
            stations=stations,
            listeners=tuple(range(len(rows), len(receivers))),
            extras=tuple(
                flows[n]._replace(users=1, streams=rows[n].problem.extra_streams)
                for n in self._extras
            ),
            decodings={n: x for n, row in enumerate(rows) if (x := self._decoding(row))},
        )

    @property
    def ports(self) -> int:
        every = jax.ShapeDtypeStruct((len(self._slots) * self._elements,), bool)
        return int(jax.eval_shape(self._free_surface.wiring.to_ports, every).size)

    def _flow(self, n: int, row: _Row) -> Flow:
        """A BS that cancels knows its downlink, whose flow follows that of its uplink."""
        streams, is_down = getattr(row.problem, f"streams_{row.direction}"), row.direction == "dl"
        cancelled_at = n - 1 if is_down and row.problem.used_hardware.cancel_si else None
        return Flow(n, n, row.users, streams, is_down, cancelled_at, row.slot)

    def _decoding(self, row: _Row) -> Decoding | None:
        if (kind := row.problem.access.get(row.direction)) is None:
            return None
        stations = _stations(row) if row.problem.bs_count > 1 else None
        return access.decoding_of(kind, stations, self._is_served(row))

    def _ports(
        self, surface: Surface, slot: int, behind: Float[Array, "*node element"]
    ) -> tuple[Callable[[Array], Array], Array | None]:
        """The way from the elements to the ports of a slot, and which of all ports are reached."""

        def in_slot(values: Array) -> Array:
            others = slot * self._elements, (len(self._slots) - 1 - slot) * self._elements
            return (
                jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [others]) if any(others) else values
            )

        def to_ports(values: Array) -> Array:
            return surface.wiring.to_ports(in_slot(jnp.asarray(values)))

        reach = surface.wiring.reach(in_slot(behind))
        if len(self._slots) > 1:
            reach = to_ports(jnp.ones_like(behind)) * (1 if reach is None else reach)
        return to_ports, reach

    def _hops(self, surface: Surface, is_unitary: bool) -> tuple[tuple[Hop, ...], tuple[Hop, ...]]:
        """To the IRS, and from it."""
        rows, receivers = self._rows, self._rows + self._listeners
        if not any("irs" in ends(name) for x in self.problems for name in x.links):
            return (), ()
        incoming = [_link(x.problem, x.nodes[0], "irs").transposed() for x in rows]
        outgoing = [_link(x.problem, "irs", x.nodes[1]) for x in receivers]
        has_matrix = any(x.error_tx is not None for x in incoming + outgoing)
        if has_matrix and not surface.operator.is_diagonal:
            incoming, outgoing = ([_with_matrix(x) for x in each] for each in (incoming, outgoing))

        def hop(row: _Row, link: Link, end: int, others: list[Link]) -> Hop:
            to_ports, reach = self._ports(surface, row.slot, self._behind(row, row.nodes[end]))
            estimate, profile = to_ports(link.estimate), link.error_profile
            if profile is not None:
                profile = to_ports(_for_elements(row.problem, profile))
            if reach is not None:
                estimate = estimate * reach[:, None]
                profile = reach if profile is None else profile * reach
            if (at_irs := link.error_tx) is not None:
                at_irs = to_ports(to_ports(at_irs).mT).mT
                if profile is not None:
                    at_irs, profile = (
                        at_irs * jnp.sqrt(profile[:, :, None] * profile[:, None]),
                        None,
                    )
            own = irs_rows.from_complex(estimate)
            meets_white = any(x.error_var is not None and x.error_tx is None for x in others)
            gram = Covariance.of(irs_rows.gram(own)) if is_unitary and meets_white else None
            errors = link.error_var, link.error_rx, at_irs, profile
            return Hop(own, irs_rows.columns(own), gram, *errors)

        return (
            tuple(hop(*pair, 0, outgoing) for pair in zip(rows, incoming, strict=True)),
            tuple(hop(*pair, 1, incoming) for pair in zip(receivers, outgoing, strict=True)),
        )


def network_of(problem: Problem, allowed_theta: bool = False) -> Network:
    return Translation([problem]).network(allowed_theta)


def network_at(problem: Problem, design: Design) -> tuple[Network, BandBeams, Phases]:
    return Translation([problem]).at([design])


def _sides(design: Design) -> list[Any]:
    """The reflection, and any transmission."""
    return [x for _, x in sorted(design.surface.items(), key=lambda pair: "through" in pair[0])]


def _stations(row: _Row) -> Stations:
    problem, serving = row.problem, getattr(row.problem, SERVING[row.direction])
    count, serving = problem.bs_count, None if serving is None else jnp.asarray(serving, float)
    if row.direction == "ul":  # its cluster's size only guides the search
        return Stations(count, count if serving is None else 1, serving, None)
    size = count if serving is None else problem.cluster_size or count
    limits = jnp.asarray(problem.power_bs)
    return Stations(count, size, serving, ratio(limits, limits.sum()))


def _has_profile(problem: Problem, link: Link) -> bool:
    """Whether its errors may differ between the IRSs."""
    by_station = link.error_by_station is not None and problem.irs_count > 1
    return by_station or link.error_profile is not None


def _user_count(problem: Problem) -> int:
    return sum(problem.sizes[f"{name}_user"] for name in problem.directions)


def _for_elements(problem: Problem, of_each_irs: Array) -> Array:
    sizes = problem.elements_of_each_irs
    return jnp.repeat(of_each_irs, np.array(sizes), axis=-1)


def _with_channels(problem: Problem, channels: dict[str, Any]) -> Problem:
    return problem.without_truth().map_links(lambda name, x: x.with_channels(*channels[name]))


def _link(problem: Problem, start: str, end: str) -> Link:
    """With an axis of nodes for each end but the IRS."""
    (name,) = (name for name in LINK_AXES if ends(name) == (start, end))
    link = problem.links.get(name)
    if link is None:
        link = Link(jnp.zeros([problem.sizes[axis] for axis in LINK_AXES[name]], complex))
    nodes = [node for node in (end, start) if node != "irs"]
    missing = [axis for axis, node in enumerate(nodes) if node == "bs"]
    factors, link = link.error_by_station, replace(link, error_by_station=None)
    link = jax.tree.map(lambda array: jnp.expand_dims(array, missing), link)
    if factors is None or link.error_var is None:
        return link
    if "irs" in (start, end) and problem.irs_count > 1:
        profile = factors * (1 if link.error_profile is None else link.error_profile)
        link, factors = replace(link, error_profile=profile), jnp.ones_like(factors)
    factors = factors[:, 0] if "irs" in (start, end) else factors.T if start == "ul" else factors
    return _by_station(
        link, factors * link.error_var, {"error_tx": start, "error_rx": end}, problem
    )


def _by_station(link: Link, variances: Array, sides: dict[str, str], problem: Problem) -> Link:
    """With a node of errors for each station, and its own block of J or K."""
    count, parts = problem.bs_count, dict[str, Any]()
    for side, node in sides.items():
        if (matrix := getattr(link, side)) is None:
            continue
        if node == "bs":
            axis, size = (variances.ndim - 1) * (side == "error_tx"), matrix.shape[-1] // count
            blocks = [matrix[..., n : n + size, n : n + size] for n in range(0, count * size, size)]
            matrix = jnp.concatenate(blocks, axis)
        parts[side] = jnp.broadcast_to(matrix, (*variances.shape, *matrix.shape[-2:]))
    return replace(link, error_var=variances, **parts)


def _between(r: _Row, t: _Row) -> Link:
    """The direct link to one flow's receivers from another's transmitters."""
    if r.slot == t.slot:
        return _link(r.problem, t.nodes[0], r.nodes[1])
    sender = r._replace(direction=r.problem.directions[0]) if r.direction == LISTENER else r
    rx_nodes, _, rx, _ = _between(r, sender).estimate.shape
    _, tx_nodes, _, tx = _between(t, t).estimate.shape
    return Link(jnp.zeros((rx_nodes, tx_nodes, rx, tx), complex))


def _with_matrix(link: Link) -> Link:
    """A surface that couples its ports correlates white errors, which a matrix must then meet."""
    if link.error_var is None or link.error_tx is not None:
        return link
    nodes, elements = len(link.error_var), link.estimate.shape[-1]
    return replace(link, error_tx=jnp.tile(jnp.eye(elements, dtype=complex)[None], (nodes, 1, 1)))
