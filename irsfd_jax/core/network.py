"""Groups of transmitters, groups of receivers, the links between them, and the flows over those.

The nodes of a group have equally many antennas. A group of receivers need not have a flow.

A link's errors may have a node for each station: see `flows.by_station`.

A hop has an entry for each of the surface's ports, which the axes call elements.

In a band, channels and beams have a leading subcarrier axis: see `band.py`.
"""

from dataclasses import field, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from irsfd_jax.core.cascades import Cascade, Residue
from irsfd_jax.core.covariance import Arrival, Covariance, SharedCorrelation
from irsfd_jax.core.decoding import Decoding, RateSplitting, StreamTable
from irsfd_jax.core.flows import (
    BandBeams,
    Beams,
    Flow,
    Flows,
    by_node,
    first_streams,
    for_users,
    reversed_flows,
)
from irsfd_jax.core.link import Link
from irsfd_jax.core.radios import Radios
from irsfd_jax.core.stations import Stations
from irsfd_jax.core.surfaces.elements import Phases
from irsfd_jax.core.surfaces.surface import Surface
from irsfd_jax.core.surfaces.wiring import Wiring
from irsfd_jax.pytree import STATIC, frozen_pytree


@frozen_pytree
class Hop:
    """The link between a group and the IRS, a row per antenna: Ĝ, or B̂ᵀ."""

    rows: Float[Array, "node antenna 2 element"]
    columns: Float[Array, "element _part"]  # irs_rows.columns(rows)
    gram: Covariance | None  # rows rowsᴴ, as which white errors cross a unitary Θ and this hop
    error_var: Float[Array, " station"] | None  # of each node, or of each station of one
    error_at_node: Complex[Array, "station own own"] | None
    error_at_irs: Complex[Array, "station element element"] | None
    error_profile: Float[Array, "#station element"] | None  # in its place, if that is diagonal


@frozen_pytree
class Slots:
    """The parts of the time. Each has its own nodes, and its own ports of the surface."""

    shares: Float[Array, " slot"]
    is_served: Bool[Array, " user"]  # the others are silent: they have their turn in another slot
    pooled: int = field(metadata=STATIC)  # so many slots in a row may trade their time


@frozen_pytree
class Network:
    """The channels `H_rt = D_rt + G_r Θ B_t` of one drop, and what limits their use."""

    flows: Flows = field(metadata=STATIC)
    direct: tuple[tuple[Link, ...], ...]  # [r][t], each with axes (rx node, tx node, rx, tx)
    cascades: tuple[tuple[Cascade | Residue | None, ...], ...]  # [r][t]
    to_irs: tuple[Hop, ...]  # there are none if the cascades say all
    from_irs: tuple[Hop, ...]
    power: tuple[Float[Array, " _tx_node"], ...]  # the limits
    noise: tuple[Float[Array, " _rx_node"], ...]
    surface: Surface
    radios: Radios
    ports: int = field(metadata=STATIC)  # 0 with no IRS
    unit_modulus: bool = field(default=False, metadata=STATIC)  # a promise that Θ is unitary
    correlation: SharedCorrelation | None = None  # in place of each hop's `error_at_irs`
    data_share: Float[Array, "*user"] | None = None  # of the time, beside the pilots
    slots: Slots | None = None
    # By flow, for receivers of one antenna: their channel is off by any vector up to this norm.
    radii: dict[int, Float[Array, " _rx_node"]] = field(default_factory=dict)
    stations: dict[int, Stations] = field(default_factory=dict)  # by flow
    # The groups of receivers that have no flow: the same listeners, once for each slot.
    listeners: tuple[int, ...] = field(default=(), metadata=STATIC)
    # Streams that carry no data. Each row shares its transmitter, and its limit, with a flow.
    extras: Flows = field(default=(), metadata=STATIC)
    decodings: dict[int, Decoding] = field(default_factory=dict)  # by flow. Others are linear.

    mean: Complex[Array, "rx tx"] | None = None  # at one θ, of all antennas: see `folding.py`
    subcarriers: int | None = field(default=None, metadata=STATIC)

    @property
    def wiring(self) -> Wiring:
        return self.surface.wiring

    @property
    def operator(self) -> Wiring:
        return self.surface.operator

    @property
    def limits(self) -> list[Float[Array, " _tx_node"]]:
        """Of each flow's transmitters."""
        return [self.power[flow.sender] for flow in self.flows]

    @property
    def noises(self) -> list[Float[Array, " _rx_node"]]:
        """Of each flow's receivers."""
        return [self.noise[flow.receiver] for flow in self.flows]

    @property
    def time_shares(self) -> Float[Array, " user"] | None:
        return self.slots.shares[for_users(self.flows, "slot")] if self.slots else None

    def over_time(self, rates: Float[Array, "*each user"]) -> Float[Array, "*each user"]:
        """Pilots and the other slots take their shares."""
        for share in (self.data_share, self.time_shares):
            rates = rates if share is None else jnp.broadcast_to(share, rates.shape) * rates
        return rates

    @property
    def splittings(self) -> dict[int, RateSplitting]:
        return {n: x for n, x in sorted(self.decodings.items()) if isinstance(x, RateSplitting)}

    @property
    def commons(self) -> Flows:
        """The common streams of each flow that splits its rates. Their users are its cells."""
        splittings = self.splittings.items()
        return tuple(self.flows[n]._replace(users=x.cells.shape[1]) for n, x in splittings)

    @property
    def senders(self) -> Flows:
        return *self.flows, *self.commons, *self.extras

    def senders_of(self, beams: BandBeams) -> Flows:
        """As many as `beams` has."""
        return self.senders[: len(beams)]

    def common_shares(self) -> tuple[Float[Array, "user common"], Float[Array, " user"]]:
        """1 at each user's common stream, among those of all flows, and its share of that."""
        counts = [flow.users for flow in self.flows]
        around = {n: (sum(counts[:n]), sum(counts[n + 1 :])) for n in self.splittings}
        cells = [jnp.pad(x.cells, [around[n], (0, 0)]) for n, x in self.splittings.items()]
        shares = [jnp.pad(x.shares, around[n]) for n, x in self.splittings.items()]
        return jnp.concatenate(cells, axis=1), jnp.stack(shares).sum(axis=0)

    def stream_table(self, n: int, beams: Beams, streams: int) -> StreamTable | None:
        """Of flow n, among so many streams. None if its receivers are linear."""
        if n not in self.decodings:
            return None
        firsts, common = first_streams(beams), n
        if n in self.splittings:
            common = len(self.flows) + [*self.splittings].index(n)
        table = self.decodings[n].table()
        return StreamTable.of(table, (firsts[n], firsts[common]), beams[n].shape[1], streams)

    def user_rates(self, of_decodings: list[Float[Array, " _decoding"]]) -> Float[Array, " user"]:
        """From the rates of each flow's decodings. A linear flow has one for each user."""
        own = {n: x.table().user_rates(of_decodings[n]) for n, x in self.decodings.items()}
        return self.over_time(jnp.concatenate([own.get(*each) for each in enumerate(of_decodings)]))

    def with_time_shares(self, shares: Float[Array, " slot"] | None) -> "Network":
        if self.slots is None or shares is None:
            return self
        return replace(self, slots=replace(self.slots, shares=shares))

    def link(self, n: int, k: int) -> Link:
        """The direct one to the receivers of flow n, from the transmitters of flow k."""
        return self.direct[self.flows[n].receiver][self.flows[k].sender]

    def antennas(self, n: int) -> tuple[int, int]:
        """Of each user of flow n, and of the node that they share."""
        rx, tx = self.link(n, n).estimate.shape[-2:]
        return (rx, tx) if self.flows[n].is_broadcast else (tx, rx)

    def serving_antennas(self, n: int) -> int:
        """The most of the shared node's that serve one user of flow n."""
        shared, own = self.antennas(n)[1], self.stations.get(n)
        return shared * own.cluster_size // own.count if own else shared

    def decoding_stations(self, n: int) -> Stations | None:
        return None if self.flows[n].is_broadcast else self.stations.get(n)

    def served(self, filters: Beams) -> Beams:
        """Each user's combiner, with zeros at the stations that do not serve it."""
        each = zip(map(self.decoding_stations, range(len(filters))), filters, strict=True)
        return tuple(own.served(rows) if own else rows for own, rows in each)

    def among_cells(self, n: int, first: int, arrival: Arrival) -> Arrival:
        """With `radios.cross`, at each user of flow n, whose streams start at `first`."""
        serving, cross = self.stations[n].serving if self.stations else None, self.radios.cross
        if serving is None or cross is None:
            return arrival
        shares_one = jnp.any(serving[:, None] * serving[None], axis=-1)
        factors = jnp.repeat(jnp.where(shares_one, 1, cross[n, n]), self.flows[n].streams, axis=1)
        later = arrival.signals.shape[1] - first - factors.shape[1]
        factors = jnp.pad(factors, [(0, 0), (first, later)], constant_values=1)
        return Arrival(arrival.signals * factors[..., None], arrival.scattered)

    def by_sender(self, beams: Beams) -> Beams:
        """For each flow, all that its transmitters send: its own streams, then any others."""
        each = [[by_node(rows, len(x))] for rows, x in zip(beams, self.limits, strict=False)]
        for other, rows in zip(self.senders[len(each) :], beams[len(each) :], strict=False):
            for own, flow in zip(each, self.flows, strict=True):
                own += [by_node(rows, 1)] if flow.shares_sender(other) else []
        return tuple(jnp.concatenate(parts, axis=1) for parts in each)

    def radiating(self, beams: Beams) -> tuple["Network", Beams]:
        """With all other streams, and then the distortion, as further flows on the same links."""
        flows, radios = self.senders_of(beams), replace(self.radios, tx_distortion=None)
        distortion = self.radios.distortion(self.by_sender(beams))
        flows += self.flows if distortion else ()
        plain = replace(self, flows=flows, extras=(), decodings={}, radios=radios)
        return plain, beams + distortion

    def digitised(
        self,
        beams: Beams,
        arrivals: tuple[Arrival, ...],
        expected: tuple[Arrival, ...] | None = None,
    ) -> tuple[Arrival, ...]:
        """At each flow's receivers."""
        each = partial(self.radios.digitised, self.senders_of(beams), beams, arrivals, expected)
        return tuple(map(each, range(len(self.flows))))

    def at(self, theta: Phases) -> "Network":
        """For this θ alone: with what it adds to the direct links. The hops stay as they are."""
        if theta is not None and (coupling := self.surface.coupling):  # it has no cascades
            return replace(self, surface=replace(self.surface, coupling=coupling.at(theta)))
        if theta is None or not any(isinstance(x, Cascade) for row in self.cascades for x in row):
            return self
        direct, residues = list(map(list, self.direct)), list(map(list, self.cascades))
        for r, t in np.ndindex(len(direct), len(direct[0])):
            if isinstance(cascade := self.cascades[r][t], Cascade):
                added, residues[r][t] = cascade.at(self.surface, theta)
                direct[r][t] = replace(direct[r][t], estimate=direct[r][t].estimate + added)
        return replace(self, direct=tuple(map(tuple, direct)), cascades=tuple(map(tuple, residues)))

    @property
    def own_cascades(self) -> dict[tuple[int, int], Cascade]:
        """Those that are more than white errors on each element, by their pair of groups."""
        return {
            (r, t): x
            for r, row in enumerate(self.cascades)
            for t, x in enumerate(row)
            if isinstance(x, Cascade) and (x.rows is not None or x.error_cov is not None)
        }

    def reciprocal(self) -> "Network":
        """The network `H_rtᵀ`, in which the receivers transmit.

        `E[Hᴴ Y H]` is the transpose of its `E[H X Hᴴ]`, so one operator serves both ways. Powers
        and noises change places, and so do the two kinds of distortion. A bounded error becomes
        a white one, which leaks as much as its worst case. Listeners send the extra streams.
        """
        direct = list(map(list, self.direct))
        for n, radius in self.radii.items():
            own = replace(self.link(n, n), error_var=radius[:, None] ** 2)
            direct[self.flows[n].receiver][self.flows[n].sender] = own

        def transpose(link: Link) -> Link:
            return jax.tree.map(lambda array: array.swapaxes(0, 1), link.transposed())

        def of_listeners(slot: int, group: int) -> Flow:
            count, _, antennas, _ = self.direct[group][0].estimate.shape
            return Flow(group, group, count, antennas, False, slot=slot)

        return replace(
            self,
            flows=reversed_flows(self.flows),
            listeners=(),
            decodings={},
            extras=tuple(of_listeners(*each) for each in enumerate(self.listeners)),
            direct=tuple(tuple(map(transpose, x)) for x in zip(*direct, strict=True)),
            radii={},
            cascades=tuple(
                tuple(x and x.transposed() for x in row) for row in zip(*self.cascades, strict=True)
            ),
            to_irs=self.from_irs,
            from_irs=self.to_irs,
            power=self.noise,
            noise=self.power,
            surface=self.surface.reciprocal(),
            radios=self.radios.reciprocal(),
            mean=None if self.mean is None else self.mean.T,
        )
