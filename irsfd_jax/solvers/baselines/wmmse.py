"""WMMSE precoders, and phases that are set one element after another."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from irsfd_jax.core import irs_rows
from irsfd_jax.core.band import band_mean
from irsfd_jax.core.linalg import phase_of
from irsfd_jax.declarations import count, number
from irsfd_jax.pytree import frozen_pytree
from irsfd_jax.solvers.ewmmse.phases import Quadratic, Vector
from irsfd_jax.solvers.ewmmse.solver import Alternating
from irsfd_jax.solvers.interface import keyed_setting


@frozen_pytree
class Wmmse(Alternating):
    """Shi, Razaviyayn, Luo and He, IEEE Trans. Signal Process. 59(9), 2011.

    The phase step is that of Guo, Liang, Chen and Larsson (arXiv:1905.07920).
    """

    name: ClassVar[str] = "wmmse"

    # fmt: off
    max_iterations: int = keyed_setting(
        1000, count(0, static=False), "Iterations", "The most for a drop.")
    tolerance: float = keyed_setting(
        1e-5, number(0), "Tolerance",
        "It stops when an iteration gains at most this share of the bound. 0 runs them all.")
    # fmt: on

    def phase_step(self, theta: Vector, mode: Vector, mse: Quadratic) -> tuple[Vector, Vector]:
        """`θ_l ← exp(j∠(Σ_ll θ_l − (Σθ + s*)_l))` for each l: its best value beside the others."""
        elements, errors = theta.shape[-1], mse.error_terms()
        v = irs_rows.to_complex(mse.products()).reshape(-1, elements).T
        pull = band_mean(mse.own.pull)
        pulls = jnp.zeros(elements, complex) if pull is None else irs_rows.to_complex(pull)
        rows = None  # of what correlated errors add to Σ
        if errors:
            units = irs_rows.from_complex(jnp.eye(elements, dtype=complex))
            columns = jax.vmap(lambda x: jnp.stack([term(x) for term in errors]).sum(0))(units)
            rows = band_mean(irs_rows.to_complex(columns).T)

        def set_one(n: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            values, residual = now
            without = residual - v[n] * values[n]
            uphill = band_mean(jnp.sum(v[n].conj() * without)) + pulls[n]
            if rows is not None:
                uphill += jnp.sum(rows[n] * values.at[n].set(0))
            best = jnp.where(jnp.abs(uphill) > 0, -phase_of(uphill), values[n])
            return values.at[n].set(best), without + v[n] * best

        values = irs_rows.to_complex(theta)
        start = values, jnp.sum(v * values[:, None], axis=0) + mse.offset.ravel()
        return irs_rows.from_complex(lax.fori_loop(0, elements, set_one, start)[0]), mode
