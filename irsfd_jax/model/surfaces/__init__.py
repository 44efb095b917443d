"""The IRS as an operator. The model and the solvers know no kinds of it: only `surface_of` does."""

import jax.numpy as jnp

from irsfd_jax.model import irs_rows
from irsfd_jax.model.padding import live_elements
from irsfd_jax.model.problem import Problem
from irsfd_jax.model.surfaces.active import Active
from irsfd_jax.model.surfaces.elements import element_of
from irsfd_jax.model.surfaces.passive import Surface


def surface_of(problem: Problem) -> Surface:
    hardware = problem.used_hardware
    fixed = None if problem.fixed_theta is None else irs_rows.from_complex(problem.fixed_theta)
    is_noisy = "phase_noise_deg" in hardware.given
    phase_noise = jnp.deg2rad(hardware.phase_noise_deg) if is_noisy else None
    passive = element_of(hardware), fixed, live_elements(problem), phase_noise
    if hardware.is_active:
        return Active(*passive, jnp.asarray(hardware.noise_irs), jnp.asarray(hardware.power_irs))
    return Surface(*passive)
