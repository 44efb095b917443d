"""A channel model of your own: people block the direct links, and each fading is Nakagami."""

import jax
import jax.numpy as jnp

import irsfd_jax as irs


def crowd(
    places: irs.Places, channel: irs.Channel, blockers_per_m: float = 0.01, m: float = 2.0
) -> irs.Channel:
    if places.link != "bs_to_dl":
        return channel
    is_clear = jax.random.uniform(places.key) < jnp.exp(-blockers_per_m * places.distance)
    powers = jax.random.gamma(places.fading_key, m, channel.scattered.shape[1:]) / m
    phases = channel.scattered / jnp.abs(channel.scattered)
    return channel._replace(
        gain_db=channel.gain_db - jnp.where(is_clear, 0, 25),
        scattered=jnp.sqrt(powers)[None] * phases,
    )


if __name__ == "__main__":
    scenario = irs.Scenario.downlink(channel_model=crowd)
    results = irs.simulate(scenario, {"blockers_per_m": [0, 0.01, 0.03]}, drops=32)
    results.plot().figure.savefig("blockage.pdf")
