"""Train a graph network from received pilots to phases and precoders, and compare it in a sweep.

The system is that of Jiang, Cheng and Yu, "Learning to Reflect and to Beamform for Intelligent
Reflecting Surface with Implicit Channel Estimation". The network has their nodes, and is smaller.
"""

from functools import partial

import jax
import jax.numpy as jnp
import optax

import irsfd_jax as irs

Weights = dict[str, tuple[jax.Array, jax.Array]]  # each layer's matrix and bias

ANTENNAS, ELEMENTS, FRAMES, WIDTH, ROUNDS, BATCH = 8, 100, 5, 128, 2, 128
SCENARIO = irs.Scenario(
    irs_size=ELEMENTS, ul_users=0, dl_users=3, bs_tx_antennas=ANTENNAS, dl_antennas=1, streams_dl=1,
    bs_position=(100, -100, 0), irs_position=(0, 0, 0), dl_centre=(20, 0, -20), dl_box=(30, 70, 0),
    gain_db={"bs_to_dl": -32.6, "bs_to_irs": -30, "irs_to_dl": -30},
    exponent={"bs_to_dl": 3.67, "bs_to_irs": 2.2, "irs_to_dl": 2.2},
    rician={"bs_to_dl": 0, "bs_to_irs": 10, "irs_to_dl": 10},
    line_of_sight="plane_wave", power_bs_dbm=20, noise_dbm=-85,
    pilot_frames=FRAMES, pilot_phases="random", pilot_power_dbm=15, pilot_noise_dbm=-100,
)  # fmt: skip


def first_weights(key: jax.Array) -> Weights:
    """Random matrices, and biases of zero."""
    shapes = {"pilots": (2 * ANTENNAS * (FRAMES + 1), WIDTH), "theta": (WIDTH, 2 * ELEMENTS)}
    shapes |= {"mix": (WIDTH, 2 * FRAMES), "shift": (WIDTH, 2 * ANTENNAS), "levels": (WIDTH, 2)}
    for n in range(ROUNDS):
        shapes |= {f"user {n} in": (3 * WIDTH, WIDTH), f"user {n} out": (WIDTH, WIDTH)}
        shapes |= {f"irs {n} in": (2 * WIDTH, WIDTH), f"irs {n} out": (WIDTH, WIDTH)}
    keys = jax.random.split(key, len(shapes))
    return {
        name: (jax.random.normal(own, shape) / shape[0] ** 0.5, jnp.zeros((1, shape[1])))
        for (name, shape), own in zip(shapes.items(), keys, strict=True)
    }


def network(weights: Weights, problem: irs.Problem) -> irs.Design:
    """One drop. Each user is a node, and so is the IRS. It reads no estimate, and no truth."""

    def layer(name: str, *inputs: jax.Array) -> jax.Array:
        matrix, bias = weights[name]
        return jnp.concatenate(jnp.broadcast_arrays(*inputs), axis=1) @ matrix + bias

    def complex_layer(name: str, nodes: jax.Array) -> jax.Array:
        return jax.lax.complex(*jnp.split(layer(name, nodes), 2, axis=1))

    def updated(name: str, own: jax.Array, *messages: jax.Array) -> jax.Array:
        return own + layer(f"{name} out", jax.nn.silu(layer(f"{name} in", own, *messages))) / 2

    pilots = problem.pilots("bs_to_dl")
    y = pilots.received[:, 0] / jnp.sqrt(pilots.noise)  # user x antenna x frame
    mean = y.mean(axis=2, keepdims=True)  # mostly the direct path, which would hide the rest
    inputs = jnp.concatenate([y - mean, mean / 3], axis=2).reshape(len(y), -1)
    users = jax.nn.silu(layer("pilots", inputs.real, inputs.imag))
    surface = users.mean(axis=0, keepdims=True)
    for n in range(ROUNDS):
        others = (users.sum(axis=0, keepdims=True) - users) / max(len(users) - 1, 1)
        users = updated(f"user {n}", users, others, surface)
        surface = updated(f"irs {n}", surface, users.max(axis=0, keepdims=True))

    # A user's node guesses its channel at this θ. The beams are regularised zero forcing on those.
    mixed = jnp.einsum("uaf,uf->ua", y - mean, complex_layer("mix", users))
    priority, level = layer("levels", users).T[..., None] / 2
    channel = jnp.exp(priority) * (mean[..., 0] + mixed / 10 + complex_layer("shift", users)) / 5
    beams = jnp.linalg.solve(channel @ channel.conj().T + jnp.eye(len(y)), channel).conj()
    amplitudes = jnp.sqrt(problem.power_bs) * jnp.exp(jax.nn.log_softmax(level, axis=0) / 2)
    beams *= amplitudes / jnp.linalg.norm(beams, axis=1, keepdims=True)
    theta = jnp.exp(1j * jnp.angle(complex_layer("theta", surface)[0]))
    return irs.Design(dl_precoders=beams[..., None], theta=theta)


def train(steps: int) -> Weights:
    """Each step takes drops that no earlier one has seen."""
    rate = optax.warmup_cosine_decay_schedule(0, 2e-3, min(100, steps // 2), steps)
    optimiser = optax.chain(optax.clip_by_global_norm(1), optax.adam(rate, b2=0.99))

    def loss(weights: Weights, key: jax.Array) -> jax.Array:
        problem = irs.fresh_drops(SCENARIO, key, BATCH)
        design = jax.vmap(partial(network, weights))(problem)
        return -irs.rate_bound(problem.on_true_channels(), design).mean()

    @jax.jit
    def step(weights: Weights, state: optax.OptState, key: jax.Array) -> tuple:
        value, gradient = jax.value_and_grad(loss)(weights, key)
        change, state = optimiser.update(gradient, state)
        return optax.apply_updates(weights, change), state, -value

    first, *keys = jax.random.split(jax.random.key(0), 1 + steps)
    weights, rates = first_weights(first), []
    state = optimiser.init(weights)
    for done, key in enumerate(keys, 1):
        weights, state, value = step(weights, state, key)
        rates.append(float(value))
        if done % max(steps // 10, 1) == 0:
            print(f"{done * BATCH:,} drops: {sum(rates) / len(rates):.2f} bit/s/Hz")
            rates.clear()
    return weights


def compare(weights: Weights, drops: int, output: str | None = None) -> irs.Results:
    """With LMMSE estimates from the same pilots, and with perfect CSI. Both use our solver."""
    return irs.simulate(
        SCENARIO,
        {"power_bs_dbm": [15, 20, 25]},
        solver={"network": partial(network, weights), "LMMSE": None, "our solver": None},
        schemes={"network": "IRS", "LMMSE": "IRS", "our solver": "perfect-CSI"},
        experiment={"name": "graph_network", "metrics": "ideal_receiver"},
        drops=drops,
        output=output,
    )


if __name__ == "__main__":
    print(compare(train(steps=24_000), drops=2000, output="outputs/graph_network"))
