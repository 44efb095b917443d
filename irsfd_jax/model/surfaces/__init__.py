"""The IRS as an operator. The model and the solvers know no kinds of it: only `surface_of` does."""

from dataclasses import replace

import jax.numpy as jnp

from irsfd_jax.model.padding import live_elements
from irsfd_jax.model.problem import Problem
from irsfd_jax.model.surfaces.active import Active
from irsfd_jax.model.surfaces.elements import element_of
from irsfd_jax.model.surfaces.groups import Groups
from irsfd_jax.model.surfaces.passive import Surface
from irsfd_jax.model.surfaces.star import Coupled, Halves, Split, Switch

_STARS = {"split": Split, "coupled": Coupled, "switch": Switch, "halves": Halves}


def surface_of(problem: Problem) -> Surface:
    surface, fixed = _free_surface(problem), problem.fixed_surface
    return surface if fixed is None else replace(surface, fixed=surface.from_design(fixed))


def _free_surface(problem: Problem) -> Surface:
    hardware = problem.used_hardware
    is_noisy = "phase_noise_deg" in hardware.given
    phase_noise = jnp.deg2rad(hardware.phase_noise_deg) if is_noisy else None
    element = Switch.amplitudes() if hardware.star == "switch" else element_of(hardware)
    passive = element, None, live_elements(problem), phase_noise
    if hardware.is_active:
        return Active(*passive, jnp.asarray(hardware.noise_irs), jnp.asarray(hardware.power_irs))
    if hardware.has_groups:
        return Groups(*passive, problem.group_size, hardware.reciprocal)
    return _STARS[hardware.star](*passive) if hardware.star else Surface(*passive)
