"""The phase step (the paper's Algorithm 1): minimise `θᴴ Σ θ + 2 Re(sᵀθ)` over |θ_l| = 1.

The weighted MSE depends on θ through `‖g Θ bᵀ + offset‖²`, where the rows g and b are the
fields that the combiners and the precoders put on the IRS. So `Σ = Z ⊙ Tᵀ` is applied through
g and b and never formed. Correlated errors add a term: a dense one, or products with a correlation
that all drops share. White errors add only a diagonal, which is constant on the unit circle and so
is left out.

In reference.py: `linear_term` and `algorithm_1`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from irsfd_jax.core import irs_rows
from irsfd_jax.core.band import band_mean
from irsfd_jax.core.covariance import SharedCorrelation, power_into
from irsfd_jax.core.flows import Beams, by_node
from irsfd_jax.core.linalg import EXACT, by_platform, hermitian, product, repeated, rsqrt_or_zero
from irsfd_jax.core.network import Network
from irsfd_jax.core.propagation import Field

Vector = Float[Array, "2 element"]
Offset = Complex[Array, "stream stream"]
Gradient = Callable[[Vector, Offset], Vector]

_POWER_STEPS = 2  # each call goes on from the last one's eigenvector
_MOST_STREAMS_PAIRED = 6  # the rows of V, one for each pair, then still fit the cache
_LEAST_ROWS_FORMED, _MOST_ELEMENTS_FORMED = 8, 128  # between these, Σ is faster as a matrix


def update_phases(
    theta: Vector,
    mode: Vector,
    gradient: Gradient,
    offset: Offset,
    pull: Vector | None,
    steps: ArrayLike,
) -> tuple[Vector, Vector]:
    """`steps` times `θ ← exp(j∠(λmax θ − (Σθ + s*)))`.

    λmax comes from power iteration on `mode`, Σ's top eigenvector, which is returned too: it
    changes little from one call to the next. The estimate lies below λmax, so the steps may
    overshoot, and the caller must check them.
    """

    def power_step(x: Vector) -> Vector:
        return gradient(_unit(x, jnp.sum(x**2), theta), jnp.zeros_like(offset))

    mode = repeated(power_step, mode, _POWER_STEPS)
    step_size = rsqrt_or_zero(jnp.sum(mode**2), 0.0)  # 1 / λmax

    def mm_step(x: Vector) -> Vector:
        uphill = gradient(x, offset)
        target = x - step_size * (uphill if pull is None else uphill + pull)
        return _unit(target, target[:1] ** 2 + target[1:] ** 2, x)

    return repeated(mm_step, theta, steps), mode


def gradients_per_update(steps: int) -> int:
    """How often `update_phases` applies Σ."""
    return _POWER_STEPS + steps


def _unit(x: Vector, norm2: Float[Array, "..."], if_zero: Vector) -> Vector:
    return jnp.where(norm2 > 0, x * lax.rsqrt(norm2), if_zero)


class CascadeTerms(NamedTuple):
    """What links that depend on θ themselves add."""

    products: Float[Array, "stream stream 2 element"] | None  # to V
    coupling: Complex[Array, "element element"] | None  # to Σ
    pull: Vector | None  # to s*


def cascade_terms(network: Network, combiners: Beams, beams: Beams) -> CascadeTerms:
    def ends(r: int, t: int) -> tuple[Array, Array]:
        rx_nodes, tx_nodes = network.link(r, t).estimate.shape[:2]
        return by_node(combiners[r], rx_nodes), by_node(beams[t], tx_nodes)

    def products(r: int, t: int) -> Array:
        (a, p), own = ends(r, t), cascades.get((r, t))
        shape = a.shape[0] * a.shape[1], p.shape[0] * p.shape[1], network.ports
        if own is None or own.rows is None:
            return jnp.zeros(shape, complex)
        rows = irs_rows.to_complex(own.rows)
        return jnp.einsum("rsa,rtabl,tub->rstul", a, rows, p, precision=EXACT).reshape(shape)

    def errors(r: int, t: int, covariance: Array) -> Array:
        heard, sent = (power_into(x, None) for x in ends(r, t))
        weights = jnp.outer(heard, sent)[None, None, ..., None]
        return irs_rows.to_complex(jnp.sum(weights * covariance, axis=(2, 3)))

    flows, groups, v = network.flows, range(len(beams)), None
    cascades = {
        (r, t): x
        for r in groups
        for t in groups
        if (x := network.own_cascades.get((flows[r].receiver, flows[t].sender)))
    }
    if any(x.rows is not None for x in cascades.values()):
        rows = [jnp.concatenate([products(r, t) for t in groups], axis=1) for r in groups]
        v = irs_rows.from_complex(jnp.concatenate(rows))
    each = [errors(*pair, x.error_cov) for pair, x in cascades.items() if x.error_cov is not None]
    if not each:
        return CascadeTerms(v, None, None)
    total = sum(each[1:], each[0])
    return CascadeTerms(v, total[1:, 1:], irs_rows.from_complex(total[1:, 0]))


class Quadratic(NamedTuple):
    """The weighted MSE as a function of θ. Both fields are None where cascades say all."""

    combined: Field | None
    sent: Field | None
    shared: SharedCorrelation | None
    own: CascadeTerms
    offset: Offset

    def products(self) -> Float[Array, "stream stream 2 element"]:
        """V, with `‖V θ + offset‖²` as the MSE over the estimates."""
        if self.combined is None or self.sent is None:
            assert self.own.products is not None
            return self.own.products
        v = irs_rows.multiply(self.combined.rows[:, None], self.sent.rows[None])
        return v if self.own.products is None else v + self.own.products

    def error_terms(self) -> list[Callable[[Vector], Vector]]:
        """What correlated errors add to `Σx`."""
        combined, sent, shared, own, _ = self
        terms = [None if own.coupling is None else _applied(own.coupling)]
        if combined is not None and sent is not None:
            terms.append(
                _shared_errors(combined, sent, shared) if shared else _dense_errors(combined, sent)
            )
        return [x for x in terms if x]

    def gradient(self) -> Gradient:
        """`Σx + s*` as a function of x and of the offset that determines s, but for `own.pull`."""
        g, b = self.combined, self.sent
        if g and b and self.own.products is None and len(g.rows) > _MOST_STREAMS_PAIRED:
            through_estimates = _factored(g.rows, b.rows)
        else:
            through_estimates = _paired(self.products())
        through_errors = self.error_terms()
        return lambda x, offset: band_mean(
            sum((f(x) for f in through_errors), through_estimates(x, offset))
        )


PhaseStep = Callable[[Vector, Vector, Quadratic], tuple[Vector, Vector]]


def _paired(products: Float[Array, "stream stream 2 element"]) -> Gradient:
    """`Vᴴ(V x + offset)`, where V has a row for each product of a row of g and a row of b."""
    v = products.reshape(-1, *products.shape[2:])
    v_columns = irs_rows.columns(v)
    v_complex = irs_rows.to_complex(v)

    def by_products(x: Vector, offset: Offset) -> Vector:
        residual = irs_rows.inner(x[None], v_columns) + offset.reshape(1, -1)
        return irs_rows.conjugate(irs_rows.combine(residual.conj(), v)[0])

    def by_sums(x: Vector, offset: Offset) -> Vector:  # a GPU fuses these with their neighbours
        share = offset.reshape(-1, 1) / x.shape[-1]  # added after the sum, it would be a kernel
        residual = jnp.sum(v_complex * irs_rows.to_complex(x)[None] + share, axis=1)
        return irs_rows.from_complex(jnp.sum(v_complex.conj() * residual[:, None], axis=0))

    return partial(by_platform, by_products, by_sums)


def _factored(g: Float[Array, "stream 2 element"], b: Float[Array, "stream 2 element"]) -> Gradient:
    """The same without V, whose rows outgrow the cache when there are many streams."""
    b_columns = irs_rows.columns(b)

    def gradient(x: Vector, offset: Offset) -> Vector:
        residual = irs_rows.inner(irs_rows.multiply(g, x[None]), b_columns) + offset
        return irs_rows.conjugate(
            irs_rows.multiply(irs_rows.combine(residual.conj(), b), g).sum(axis=0)
        )

    return gradient


def _dense_errors(combined: Field, sent: Field) -> Callable[[Vector], Vector] | None:
    """What correlated errors add to Σ. The reciprocal network's field is Zᵀ, the other is T."""
    z_error, t_error = (
        0
        if field.scattered is None or field.scattered.dense is None
        else field.scattered.dense.conj()
        for field in (combined, sent)
    )
    if isinstance(z_error, int) and isinstance(t_error, int):
        return None
    g, b = irs_rows.to_complex(combined.rows), irs_rows.to_complex(sent.rows)
    coupling = z_error * (product(hermitian(b), b) + t_error) + product(hermitian(g), g) * t_error
    return _applied(coupling)


def _applied(coupling: Complex[Array, "element element"]) -> Callable[[Vector], Vector]:
    columns = irs_rows.columns(irs_rows.from_complex(coupling))
    return lambda x: irs_rows.from_complex(irs_rows.inner(x[None], columns)[0])


def _shared_errors(
    combined: Field, sent: Field, k: SharedCorrelation
) -> Callable[[Vector], Vector]:
    """The same where both errors are multiples of K: `(K ⊙ bᴴb) x = Σ b* ⊙ K (b ⊙ x)`."""
    z, t = (0.0 if x.scattered is None else x.scattered.diagonal[0] for x in (combined, sent))
    rows = jnp.concatenate([jnp.sqrt(z) * sent.rows, jnp.sqrt(t) * combined.rows])
    conjugates, squared = irs_rows.conjugate(rows), k.squared()

    def apply(x: Vector) -> Vector:
        crossed = k.times(irs_rows.multiply(rows, x[None]))
        return irs_rows.multiply(conjugates, crossed).sum(axis=0) + z * t * squared.times(x)

    if len(rows) < _LEAST_ROWS_FORMED or rows.shape[-1] > _MOST_ELEMENTS_FORMED:
        return apply
    # On a CPU, it then pays to form the matrix. Its transpose is stored: (element, 2, element).
    outer, whole = irs_rows.combine(irs_rows.to_complex(rows).T, conjugates), k.dense()[:, None]
    matrix = whole * (outer + z * t * whole * jnp.array([1, 0])[None, :, None])

    def apply_formed(x: Vector) -> Vector:
        of_real, of_imaginary = jnp.tensordot(x, matrix, 1, precision=EXACT)
        return of_real - irs_rows.conjugate(of_imaginary[::-1])

    return partial(by_platform, apply_formed, apply)
