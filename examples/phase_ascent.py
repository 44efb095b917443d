"""A solver of your own: matched-filter precoders, and Adam on the IRS phases."""

import jax
import jax.numpy as jnp
import optax

import irsfd_jax as irs


def phase_ascent(problem: irs.Problem, steps: int = 50, rate: float = 0.2) -> irs.Design:
    """One drop, so no array has a drop axis. A scheme may leave out a direction or the IRS."""
    precoders = {}
    if problem.ul_to_bs is not None:
        beams = problem.ul_to_bs.estimate.conj().mT[..., : problem.streams_ul]
        norms = jnp.linalg.norm(beams, axis=(1, 2))
        precoders["ul_precoders"] = beams * (jnp.sqrt(problem.power_ul) / norms)[:, None, None]
    if problem.bs_to_dl is not None:
        beams = problem.bs_to_dl.estimate.conj().mT[..., : problem.streams_dl]
        precoders["dl_precoders"] = beams * jnp.sqrt(problem.power_bs) / jnp.linalg.norm(beams)
    if "element" not in problem.sizes:
        return irs.Design(**precoders)

    def design(angles: jax.Array) -> irs.Design:
        return irs.Design(**precoders, theta=jnp.exp(1j * angles))

    def step(_: int, carry: tuple) -> tuple:
        angles, state = carry
        gradient = jax.grad(lambda x: -irs.rate_bound(problem, design(x)))(angles)
        change, state = adam.update(gradient, state)
        return angles + change, state

    adam, start = optax.adam(rate), jnp.zeros(problem.sizes["element"])
    return design(jax.lax.fori_loop(0, steps, step, (start, adam.init(start)))[0])
