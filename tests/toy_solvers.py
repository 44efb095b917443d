"""Solvers that compile at once, for tests of all that surrounds a solver."""

import os
import signal
import time
from pathlib import Path

import jax.numpy as jnp

import irsfd_jax as irs


def fixed(problem, gain=0.1, modulus=1.0, flip=False, mishap="none"):
    """Beams on the first antennas. A `mishap` strikes for as long as a file has its name."""
    if gpus := os.environ.get("IRSFD_GPUS_TO_SHARE") and os.environ["CUDA_VISIBLE_DEVICES"]:
        Path(f"gpus_seen_{os.getpid()}").write_text(gpus)
    while Path(mishap).exists():
        if mishap == "raise":
            raise ArithmeticError("the toy broke")
        if mishap == "die":
            os.kill(os.getpid(), signal.SIGKILL)
        if "SLURM_RESTART_COUNT" in os.environ:
            break
        time.sleep(0.1)
    sizes, parts = problem.sizes, {}
    for name, tx in (("ul", "ul_antenna"), ("dl", "bs_tx")):
        if name in problem.directions:
            beams = gain * jnp.eye(sizes[tx], getattr(problem, f"streams_{name}"))
            parts[f"{name}_precoders"] = jnp.stack([beams] * sizes[f"{name}_user"])
    if problem.dl_serving is not None:  # on the first antennas of each user's own stations
        own = gain * jnp.eye(sizes["bs_tx"] // problem.bs_count, problem.streams_dl)
        parts["dl_precoders"] = jnp.kron(problem.dl_serving[..., None], own)
    if "element" in sizes:
        parts["theta"] = jnp.full(sizes["element"], -modulus if flip else modulus)
    if problem.hardware.star:
        reflects = 2 * jnp.arange(sizes["element"]) < sizes["element"]
        parts |= {"theta": parts["theta"] * reflects, "theta_through": parts["theta"] * ~reflects}
    return irs.Design(**parts)
