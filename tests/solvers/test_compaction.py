import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from irsfd_jax.solvers.accelerated import compaction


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
    for loop in (compaction.while_loop, lax.while_loop):
        function = jax.tree_util.Partial(lambda x, loop=loop: collatz(loop, x, shared))
        for _ in shape:
            function = jax.vmap(function)
        counts.append(jax.jit(function)(starts))
    np.testing.assert_array_equal(*counts)


@pytest.mark.parametrize(("as_on_a_gpu", "drops"), [(False, 40), (True, 4096)])
def test_few_lanes_idle_and_each_step_is_counted(as_on_a_gpu, drops):
    starts, shared, passes = np.arange(drops) + 1, jnp.full(2**14, 3), []
    with compaction.watched(compaction.Watch(lambda *x: passes.append(x[1:]), as_on_a_gpu)):
        found = jax.jit(jax.vmap(lambda x: collatz(compaction.while_loop, x, shared)))(starts)
    expected = jax.jit(jax.vmap(lambda x: collatz(lax.while_loop, x, shared[:1])))(starts)
    np.testing.assert_array_equal(found, expected)
    jax.effects_barrier()
    computed, needed = np.sum(passes, axis=0)
    assert needed == expected.sum() and computed < 0.5 * drops * expected.max()
    assert computed < 1.35 * needed, "the slowest drop of so few is a long tail"
