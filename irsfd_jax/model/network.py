"""A problem as transmitters, receivers and the links between them.

Uplink and downlink differ here only in their arguments. A direction has a group of
transmitting nodes (the uplink users, or the base station alone) and a group of receiving
nodes. Tuples run over the directions that are present.

Beams are rows. A direction's `beams[user, stream]` is a column of that user's precoder.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Shaped

from irsfd_jax.model import wide
from irsfd_jax.model.correlation import SharedCorrelation
from irsfd_jax.model.covariance import Covariance
from irsfd_jax.model.problem import LINK_AXES, Design, Link, Problem
from irsfd_jax.model.surfaces import Surface, surface_of
from irsfd_jax.pytree import STATIC, pytree
from irsfd_jax.units import from_db

Beams = tuple[Complex[Array, "_user _stream _antenna"], ...]
Phases = Float[Array, "2 element"] | None

_DIRECT_LINK = {
    ("ul", "ul"): "ul_to_bs",
    ("ul", "dl"): "bs_to_bs",
    ("dl", "ul"): "ul_to_dl",
    ("dl", "dl"): "bs_to_dl",
}
_TO_IRS = {"ul": "ul_to_irs", "dl": "bs_to_irs"}
_FROM_IRS = {"ul": "irs_to_bs", "dl": "irs_to_dl"}


@pytree
@dataclass(frozen=True)
class Hop:
    """The link between a group and the IRS, a row per antenna: Ĝ, or B̂ᵀ."""

    rows: Float[Array, "node antenna 2 element"]
    columns: Float[Array, "element _part"]  # wide.columns(rows)
    gram: Covariance | None  # rows rowsᴴ: see `network_of`
    error_var: Float[Array, " node"] | None
    error_at_node: Complex[Array, "node antenna antenna"] | None
    error_at_irs: Complex[Array, "node element element"] | None


@pytree
@dataclass(frozen=True)
class Network:
    """The channels `H_rt = D_rt + G_r Θ B_t` of one drop, and what limits their use."""

    direct: tuple[tuple[Link, ...], ...]  # [r][t], each with axes (rx node, tx node, rx, tx)
    to_irs: tuple[Hop, ...]
    from_irs: tuple[Hop, ...]
    power: tuple[Float[Array, " _tx_node"], ...]
    noise: tuple[Float[Array, " _rx_node"], ...]
    weight: tuple[Float[Array, " _user"], ...]
    fixed_theta: Phases
    correlation: SharedCorrelation | None  # in place of each hop's `error_at_irs`
    unit_modulus: bool = field(metadata=STATIC)

    # The hardware. What is ideal is None.
    surface: Surface
    phase_noise: Float[Array, ""] | None  # s, in radians
    irs_noise: Float[Array, ""] | None
    irs_power: Float[Array, ""] | None
    tx_distortion: Float[Array, ""] | None  # κ
    rx_distortion: Float[Array, ""] | None  # η
    cancelled: tuple[int, int] | None = field(metadata=STATIC)  # r knows the streams of t

    mean: Complex[Array, "rx tx"] | None = None  # at one θ, of all antennas: see `folding.py`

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
            to_irs=self.from_irs,
            from_irs=self.to_irs,
            irs_noise=None,
            tx_distortion=self.rx_distortion,
            rx_distortion=self.tx_distortion,
            cancelled=self.cancelled and self.cancelled[::-1],
            mean=None if self.mean is None else self.mean.T,
        )


def network_of(problem: Problem, allowed_theta: bool = False) -> Network:
    """`allowed_theta` promises that the surface allows every θ, as in the solvers' loops.

    If those have unit modulus, one hop's white errors cross the other as a multiple of its
    constant `gram`.
    """
    directions, hardware = problem.directions, problem.used_hardware
    surface, levels = surface_of(hardware), hardware.given
    is_plain = not levels.keys() & {"phase_noise_deg", "power_irs"}
    unit_modulus = allowed_theta and surface.has_unit_modulus and is_plain
    to_irs: tuple[Hop, ...] = ()
    from_irs: tuple[Hop, ...] = ()
    if "element" in problem.sizes:
        incoming = [_with_nodes(problem, _TO_IRS[t], t == "ul") for t in directions]
        outgoing = [_with_nodes(problem, _FROM_IRS[r], r == "dl") for r in directions]
        incoming = [link.transposed() for link in incoming]
        constant = unit_modulus and problem.irs_correlation is None
        to_irs = _hops(incoming, constant and _white_at_irs(outgoing))
        from_irs = _hops(outgoing, constant and _white_at_irs(incoming))

    def per_node(**keys: str) -> tuple[Array, ...]:
        return tuple(jnp.atleast_1d(getattr(problem, keys[name])) for name in directions)

    def level(key: str, convert: Callable[[Array], Array]) -> Array | None:
        return convert(jnp.asarray(levels[key])) if key in levels else None

    return Network(
        direct=tuple(
            tuple(
                _with_nodes(problem, _DIRECT_LINK[r, t], r == "dl", t == "ul") for t in directions
            )
            for r in directions
        ),
        to_irs=to_irs,
        from_irs=from_irs,
        power=per_node(ul="power_ul", dl="power_bs"),
        noise=per_node(ul="noise_bs", dl="noise_dl"),
        weight=per_node(ul="weight_ul", dl="weight_dl"),
        fixed_theta=None if problem.fixed_theta is None else wide.from_complex(problem.fixed_theta),
        correlation=problem.irs_correlation,
        unit_modulus=unit_modulus,
        surface=surface,
        phase_noise=level("phase_noise_deg", jnp.deg2rad),
        irs_noise=level("noise_irs", jnp.asarray),
        irs_power=level("power_irs", jnp.asarray),
        tx_distortion=level("tx_distortion_db", from_db),
        rx_distortion=level("rx_distortion_db", from_db),
        cancelled=(0, 1) if hardware.cancel_si else None,
    )


def _with_nodes(problem: Problem, name: str, *has_user_axis: bool) -> Link:
    """The link, with an axis of length 1 where its end is the base station."""
    link = problem.links.get(name)
    if link is None:
        link = Link(jnp.zeros([problem.sizes[axis] for axis in LINK_AXES[name]], complex))
    missing = [axis for axis, present in enumerate(has_user_axis) if not present]
    return jax.tree.map(lambda array: jnp.expand_dims(array, missing), link)


def _white_at_irs(links: list[Link]) -> bool:
    return any(link.error_var is not None and link.error_tx is None for link in links)


def _hops(links: list[Link], needs_gram: bool) -> tuple[Hop, ...]:
    def hop(link: Link) -> Hop:
        rows, gram = wide.from_complex(link.estimate), None
        if needs_gram:
            gram = Covariance.of(wide.gram(rows))
        return Hop(rows, wide.columns(rows), gram, link.error_var, link.error_rx, link.error_tx)

    return tuple(map(hop, links))


def by_node(
    beams: Complex[Array, "user stream antenna"], nodes: int
) -> Complex[Array, "node node_stream antenna"]:
    """Gather the streams of users who share a node."""
    return beams.reshape(nodes, -1, beams.shape[-1])


def by_direction(network: Network, values: Shaped[Array, " user"]) -> list[Shaped[Array, " _user"]]:
    return jnp.split(values, [len(network.weight[0])])[: len(network.weight)]


def first_streams(beams: Beams) -> list[int]:
    """Where each direction starts among all streams."""
    counts = [rows.shape[0] * rows.shape[1] for rows in beams]
    return [sum(counts[:index]) for index in range(len(counts))]


def beams_of(problem: Problem, design: Design) -> tuple[Beams, Phases]:
    beams = tuple(getattr(design, f"{name}_precoders").mT for name in problem.directions)
    if design.theta is None or "element" not in problem.sizes:
        return beams, None
    return beams, wide.from_complex(design.theta)


def design_of(problem: Problem, beams: Beams, theta: Phases) -> Design:
    precoders = {
        f"{name}_precoders": rows.mT for name, rows in zip(problem.directions, beams, strict=True)
    }
    return Design(theta=None if theta is None else wide.to_complex(theta), **precoders)
