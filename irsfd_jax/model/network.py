"""A problem as transmitters, receivers and the links between them.

Uplink and downlink differ here only in their arguments. A direction has a group of
transmitting nodes (the uplink users, or the base station alone) and a group of receiving
nodes. Tuples run over the directions that are present.

A hop has an entry for each of the surface's ports, which the axes call elements.

Beams are rows. A direction's `beams[user, stream]` is a column of that user's precoder.

In a band, channels and beams have a leading subcarrier axis: see `band.py`.
"""

from dataclasses import field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Shaped

from irsfd_jax.model import irs_rows
from irsfd_jax.model.band import by_subcarrier
from irsfd_jax.model.cascades import Cascade, Residue
from irsfd_jax.model.correlation import with_matrices
from irsfd_jax.model.covariance import Covariance, SharedCorrelation
from irsfd_jax.model.design import Design
from irsfd_jax.model.layout import LINK_AXES, OWN_LINK, SIDES, ends
from irsfd_jax.model.link import Link
from irsfd_jax.model.problem import Problem
from irsfd_jax.model.radios import BandBeams, Beams, Radios
from irsfd_jax.model.surfaces import surface_of
from irsfd_jax.model.surfaces.elements import Phases
from irsfd_jax.model.surfaces.passive import Surface
from irsfd_jax.pytree import STATIC, frozen_pytree


@frozen_pytree
class Hop:
    """The link between a group and the IRS, a row per antenna: Ĝ, or B̂ᵀ."""

    rows: Float[Array, "node antenna 2 element"]
    columns: Float[Array, "element _part"]  # irs_rows.columns(rows)
    gram: Covariance | None  # rows rowsᴴ: see `network_of`
    error_var: Float[Array, " node"] | None
    error_at_node: Complex[Array, "node antenna antenna"] | None
    error_at_irs: Complex[Array, "node element element"] | None
    error_profile: Float[Array, "node element"] | None  # in its place, if that is diagonal


@frozen_pytree
class Network:
    """The channels `H_rt = D_rt + G_r Θ B_t` of one drop, and what limits their use."""

    direct: tuple[tuple[Link, ...], ...]  # [r][t], each with axes (rx node, tx node, rx, tx)
    cascades: tuple[tuple[Cascade | Residue | None, ...], ...]  # [r][t]
    to_irs: tuple[Hop, ...]  # there are none if the cascades say all
    from_irs: tuple[Hop, ...]
    power: tuple[Float[Array, " _tx_node"], ...]
    noise: tuple[Float[Array, " _rx_node"], ...]
    weight: tuple[Float[Array, " _user"], ...]
    surface: Surface
    radios: Radios
    correlation: SharedCorrelation | None  # in place of each hop's `error_at_irs`
    data_share: Float[Array, ""] | None
    ports: int = field(metadata=STATIC)  # 0 with no IRS
    unit_modulus: bool = field(metadata=STATIC)

    mean: Complex[Array, "rx tx"] | None = None  # at one θ, of all antennas: see `folding.py`
    subcarriers: int | None = field(default=None, metadata=STATIC)

    def radiating(self, beams: Beams) -> tuple["Network", Beams]:
        """With the distortion as further groups of transmitters on the same links, at the end."""
        nodes = [link.estimate.shape[1] for link in self.direct[0]]
        if not (distortion := self.radios.distortion(beams, nodes)):
            return self, beams
        direct, cascades = (tuple(2 * row for row in x) for x in (self.direct, self.cascades))
        twice: Any = {"direct": direct, "cascades": cascades, "to_irs": 2 * self.to_irs}
        return replace(
            self, **twice, radios=replace(self.radios, tx_distortion=None)
        ), beams + distortion

    def at(self, theta: Phases) -> "Network":
        """With what θ adds to the direct links. The hops stay as they are."""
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

        `E[Hᴴ Y H]` is the transpose of its `E[H X Hᴴ]`, so one operator serves both ways. The
        two kinds of distortion change places.
        """

        def transpose(link: Link) -> Link:
            return jax.tree.map(lambda array: array.swapaxes(0, 1), link.transposed())

        direct = tuple(tuple(map(transpose, links)) for links in zip(*self.direct, strict=True))
        return replace(
            self,
            direct=direct,
            cascades=tuple(
                tuple(x and x.transposed() for x in row) for row in zip(*self.cascades, strict=True)
            ),
            to_irs=self.from_irs,
            from_irs=self.to_irs,
            surface=self.surface.reciprocal(),
            radios=self.radios.reciprocal(),
            mean=None if self.mean is None else self.mean.T,
        )


def network_of(problem: Problem, allowed_theta: bool = False) -> Network:
    """`allowed_theta` promises that the surface allows every θ, as in the solvers' loops.

    If those are unitary, one hop's white errors cross the other as a multiple of its
    constant `gram`.
    """
    surface = surface_of(problem)
    if problem.subcarriers is None:
        return _narrowband(problem, surface, allowed_theta)

    def at_one(own: dict[str, Any]) -> Network:
        one = problem.without_truth().map_links(lambda name, x: x.with_channels(*own[name]))
        return _narrowband(one, surface, allowed_theta)

    channels = {name: (x.estimate, x.cascade) for name, x in problem.links.items()}
    network: Network = by_subcarrier(at_one, problem.subcarriers, channels)
    return network


def _narrowband(problem: Problem, surface: Surface, allowed_theta: bool) -> Network:
    directions = problem.directions
    is_even = all(link.error_profile is None for link in problem.links.values())
    unit_modulus = allowed_theta and surface.is_unitary and is_even
    if problem.irs_correlation and not (surface.is_diagonal and is_even):
        problem = replace(with_matrices(problem, problem.irs_correlation), irs_correlation=None)
    senders, receivers = zip(*(ends(OWN_LINK[name]) for name in directions), strict=True)
    to_irs: tuple[Hop, ...] = ()
    from_irs: tuple[Hop, ...] = ()
    if any("irs" in ends(name) for name in problem.links):
        incoming = [_between(problem, t, "irs").transposed() for t in senders]
        outgoing = [_between(problem, "irs", r) for r in receivers]
        constant = unit_modulus and problem.irs_correlation is None
        if not surface.is_diagonal and any(x.error_tx is not None for x in incoming + outgoing):
            incoming, outgoing = ([_with_matrix(x) for x in each] for each in (incoming, outgoing))
        to_irs = _hops(problem, surface, senders, incoming, constant and _white_at_irs(outgoing))
        from_irs = _hops(
            problem, surface, receivers, outgoing, constant and _white_at_irs(incoming)
        )

    def per_node(**keys: str) -> tuple[Array, ...]:
        return tuple(jnp.atleast_1d(getattr(problem, keys[name])) for name in directions)

    def cascade(start: str, end: str) -> Cascade | None:
        crosses = _behind(problem, end)[:, None] != _behind(problem, start)[None]
        return Cascade.of(_between(problem, start, end), crosses) if elements else None

    elements = problem.sizes.get("element", 0)
    return Network(
        direct=tuple(
            tuple(_between(problem, t, r).without_cascade() for t in senders) for r in receivers
        ),
        cascades=tuple(tuple(cascade(t, r) for t in senders) for r in receivers),
        data_share=problem.data_share,
        ports=elements * surface.ports_an_element,
        to_irs=to_irs,
        from_irs=from_irs,
        power=per_node(ul="power_ul", dl="power_bs"),
        noise=per_node(ul="noise_bs", dl="noise_dl"),
        weight=per_node(ul="weight_ul", dl="weight_dl"),
        surface=surface,
        radios=Radios.of(problem.used_hardware),
        correlation=problem.irs_correlation,
        unit_modulus=unit_modulus,
    )


def _between(problem: Problem, start: str, end: str) -> Link:
    """The link, with an axis of nodes for each end but the IRS."""
    (name,) = (name for name in LINK_AXES if ends(name) == (start, end))
    link = problem.links.get(name)
    if link is None:
        link = Link(jnp.zeros([problem.sizes[axis] for axis in LINK_AXES[name]], complex))
    nodes = [node for node in (end, start) if node != "irs"]
    missing = [axis for axis, node in enumerate(nodes) if node == "bs"]
    return jax.tree.map(lambda array: jnp.expand_dims(array, missing), link)


def _behind(problem: Problem, node: str) -> Float[Array, " node"]:
    sides = None if node == "bs" else getattr(problem, SIDES[node])
    return (
        jnp.zeros(problem.sizes.get(f"{node}_user", 1))
        if sides is None
        else jnp.asarray(sides, float)
    )


def _white_at_irs(links: list[Link]) -> bool:
    return any(link.error_var is not None and link.error_tx is None for link in links)


def _with_matrix(link: Link) -> Link:
    """A surface that couples its ports correlates white errors, which a matrix must then meet."""
    if link.error_var is None or link.error_tx is not None:
        return link
    nodes, _, elements = link.estimate.shape
    return replace(link, error_tx=jnp.tile(jnp.eye(elements, dtype=complex)[None], (nodes, 1, 1)))


def _hops(
    problem: Problem, surface: Surface, nodes: tuple[str, ...], links: list[Link], needs_gram: bool
) -> tuple[Hop, ...]:
    def hop(node: str, link: Link) -> Hop:
        estimate, profile = surface.to_ports(jnp.asarray(link.estimate)), None
        if link.error_profile is not None:
            each = np.array(problem.elements_of_each_irs)
            profile = surface.to_ports(jnp.repeat(link.error_profile, each, axis=-1))
        if (reach := surface.reach(_behind(problem, node), estimate.shape[-1])) is not None:
            estimate, profile = (
                estimate * reach[:, None],
                reach if profile is None else profile * reach,
            )
        if (at_irs := link.error_tx) is not None:
            at_irs = surface.to_ports(surface.to_ports(jnp.asarray(at_irs)).mT).mT
            if profile is not None:
                at_irs, profile = at_irs * jnp.sqrt(profile[:, :, None] * profile[:, None]), None
        rows = irs_rows.from_complex(estimate)
        gram = Covariance.of(irs_rows.gram(rows)) if needs_gram else None
        errors = link.error_var, link.error_rx, at_irs, profile
        return Hop(rows, irs_rows.columns(rows), gram, *errors)

    return tuple(map(hop, nodes, links))


def by_direction(network: Network, values: Shaped[Array, " user"]) -> list[Shaped[Array, " _user"]]:
    return jnp.split(values, [len(network.weight[0])])[: len(network.weight)]


def beams_of(problem: Problem, design: Design) -> tuple[BandBeams, Phases]:
    beams = tuple(getattr(design, f"{name}_precoders").mT for name in problem.directions)
    if not design.surface or "element" not in problem.sizes:
        return beams, None
    return beams, surface_of(problem).from_design(design)


def design_of(problem: Problem, beams: BandBeams, theta: Phases) -> Design:
    precoders = {
        f"{name}_precoders": rows.mT for name, rows in zip(problem.directions, beams, strict=True)
    }
    return Design(**precoders, **{} if theta is None else surface_of(problem).to_design(theta))
