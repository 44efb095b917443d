"""The peer from pymanopt: Riemannian conjugate gradient on the same bound, from the same start."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pymanopt
from jaxtyping import Array, Float
from pymanopt.manifolds import ComplexCircle, Product, Sphere

from irsfd_jax.model import wide
from irsfd_jax.model.network import Beams, Network, by_node, network_of
from irsfd_jax.model.problem import Problem
from irsfd_jax.model.rates import network_bound
from irsfd_jax.solvers.eigenbasis import diagonalise
from irsfd_jax.solvers.start import eigenmodes, unit_phases

# A power limit is a ball, here a sphere with one slack coordinate. At 0 that has no gradient.
_SLACK = 0.01


def conjugate_gradient(problem: Problem, iterations: int) -> float:
    """The bound that one drop reaches. Needs double precision."""
    network, beams, start = _prepare(problem)
    start = [np.asarray(part) for part in start]
    manifold = Product([(ComplexCircle if np.iscomplexobj(x) else Sphere)(len(x)) for x in start])

    def on_manifold(function: Callable[..., Any]) -> Any:
        return pymanopt.function.numpy(manifold)(function)

    def cost(*point: np.ndarray) -> float:
        return float(_cost(point, network, beams))

    def gradient(*point: np.ndarray) -> list[np.ndarray]:
        return [np.conj(part) for part in _gradient(point, network, beams)]

    task = pymanopt.Problem(manifold, on_manifold(cost), euclidean_gradient=on_manifold(gradient))
    optimiser = pymanopt.optimizers.ConjugateGradient(max_iterations=iterations + 1, verbosity=0)
    return -float(optimiser.run(task, initial_point=start).cost)


@jax.jit
def _prepare(problem: Problem) -> tuple[Network, Beams, list[Array]]:
    network, _ = diagonalise(network_of(problem))
    theta = unit_phases(network)
    beams = eigenmodes(network, problem.streams, theta, nudge=0)
    point = []
    for rows, power in zip(beams, network.power, strict=True):
        for node in by_node(rows, len(power)):
            vector = jnp.append(jnp.stack([node.real, node.imag]), _SLACK * jnp.linalg.norm(node))
            point.append(vector / jnp.linalg.norm(vector))
    return network, beams, point + ([] if theta is None else [wide.to_complex(theta)])


@jax.jit
def _cost(point: tuple[Array, ...], network: Network, like: Beams) -> Float[Array, ""]:
    parts, beams = iter(point), []
    for rows, power in zip(like, network.power, strict=True):
        nodes = [jnp.sqrt(limit) * next(parts)[:-1].reshape(2, -1) for limit in power]
        beams.append(wide.to_complex(jnp.stack(nodes)).reshape(rows.shape))
    theta = wide.from_complex(next(parts)) if network.to_irs else None
    return -network_bound(network, tuple(beams), theta)


_gradient = jax.jit(jax.grad(_cost))
