import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from irsfd_jax.solvers.accelerated import lanes


def collatz(loop, start, shared):
    """Its count of steps varies widely. The large `shared` makes the lanes few."""

    def step(state):
        value, count = state
        return jnp.where(value % 2, shared[0] * value + 1, value // 2), count + 1

    return loop(lambda state: state[0] > 1, step, (start, jnp.zeros_like(shared)))[1][0]


@pytest.mark.parametrize("shape", [(), (3,), (40,), (2, 20)])
def test_lanes_give_each_drop_what_a_plain_loop_does(shape):
    starts, shared = np.arange(np.prod(shape, dtype=int)).reshape(shape) + 1, jnp.full(2**14, 3)
    counts = []
    for loop in (lanes.while_loop, lax.while_loop):
        function = jax.tree_util.Partial(lambda x, loop=loop: collatz(loop, x, shared))
        for _ in shape:
            function = jax.vmap(function)
        counts.append(jax.jit(function)(starts))
    np.testing.assert_array_equal(*counts)
