"""The surface that a problem's hardware describes: its elements, wiring, gain and coupling."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from irsfd_jax.core.surfaces.coupling import Coupling
from irsfd_jax.core.surfaces.elements import Curve, Element, Ideal, Lossy, States
from irsfd_jax.core.surfaces.groups import Groups
from irsfd_jax.core.surfaces.star import Assigned, Coupled, Split, Switch
from irsfd_jax.core.surfaces.surface import Amplifiers, Surface
from irsfd_jax.core.surfaces.wiring import Wiring
from irsfd_jax.model.hardware import FULLY_CONNECTED, Hardware
from irsfd_jax.model.padding import live_elements
from irsfd_jax.model.problem import Problem

# The kinds of STAR surface whose solver splits the power, and for the others: from the size of an
# IRS and the number of the time slot, how many of its first elements reflect.
_SPLITTING = {"split": Split, "coupled": Coupled, "switch": Switch}
_REFLECTING = {
    "halves": lambda size, slot: size / 2,
    "reflect": lambda size, slot: size,
    "time": lambda size, slot: 0 if slot % 2 else size,
}


def surface_of(slots: Sequence[Problem]) -> Surface:
    """With a copy of all elements for each time slot. The slots differ only in their levels."""
    hardware, wiring = slots[0].used_hardware, _wiring_of(slots[0], len(slots))
    is_noisy = "phase_noise_deg" in hardware.given
    phase_noise = jnp.deg2rad(hardware.phase_noise_deg) if is_noisy else None
    amplifiers = _amplifiers_of(slots, wiring) if hardware.is_active else None
    return Surface(wiring, amplifiers, phase_noise, coupling=_coupling_of(slots, wiring))


def _element_of(hardware: Hardware) -> Element:
    """An active surface has these phases, times gains."""
    if hardware.surface_states is not None:
        return States.of(hardware.surface_states)
    if hardware.surface_response is not None:
        return Curve(hardware.surface_response)
    shifter: Element = Ideal()
    if "min_amplitude" in hardware.given:
        shift = jnp.deg2rad(hardware.amplitude_shift_deg)
        shifter = Lossy(hardware.min_amplitude, shift, hardware.amplitude_steepness)
    return States.of_bits(hardware.phase_bits, shifter) if hardware.phase_bits else shifter


def _wiring_of(problem: Problem, slots: int) -> Wiring:
    hardware, sizes = problem.used_hardware, problem.elements_of_each_irs
    live = live_elements(problem) if slots == 1 else jnp.asarray(slots * sum(sizes))
    parts, star = (_element_of(hardware), live), hardware.star
    if star == "coupled" and hardware.phase_bits == 1:  # two real numbers: one of them is 0
        star = "switch"
    wiring = Wiring(*parts)
    if star in _SPLITTING:
        wiring = _SPLITTING[star](*parts)
    elif star:
        each = [np.arange(x) < _REFLECTING[star](x, n) for n in range(slots) for x in sizes]
        wiring = Assigned(*parts, jnp.asarray(np.concatenate(each)))
    if not hardware.has_groups:
        return wiring
    if hardware.group_size != FULLY_CONNECTED:
        sizes = (hardware.group_size,) * (sum(sizes) // hardware.group_size)
    return Groups.around(wiring, slots * sizes, hardware.reciprocal, hardware.is_active)


def _amplifiers_of(slots: Sequence[Problem], wiring: Wiring) -> Amplifiers:
    """An element's noise enters where the BS's signal does."""
    noise, power = (
        jnp.stack([jnp.asarray(getattr(x.hardware, key)) for x in slots])
        for key in ("noise_irs", "power_irs")
    )
    ports: Float[Array, "slot _port"] = wiring.to_ports(
        jnp.repeat(jnp.eye(len(slots)), slots[0].sizes["element"], axis=1)
    )
    noise = jnp.sum(noise[:, None] * ports, axis=0)
    in_front = wiring.reach(jnp.zeros(len(slots) * slots[0].sizes["element"]))
    return Amplifiers(noise if in_front is None else noise * in_front, power, ports)


def _coupling_of(slots: Sequence[Problem], wiring: Wiring) -> Coupling | None:
    problem, order = slots[0], np.array(slots[0].reflection_order or ())
    if problem.irs_to_irs is None:
        return None
    s, counts, ranges = jnp.asarray(problem.irs_to_irs), [problem.most_reflections], None
    # A wave that enters a group leaves through all its elements.
    ends = np.cumsum(problem.elements_of_each_irs)[:-1]
    each = np.split(order, ends) if problem.hardware.group_size == FULLY_CONNECTED else []
    if order.size and all(np.ptp(x) == 0 for x in each or order.reshape(-1, problem.group_size)):
        counts.append(int(order.max()) + 1)
        # No check can see a traced S that has left this order.
        s = jnp.where(jnp.any((s != 0) & (order[:, None] <= order[None])), jnp.nan, s)
        if order.any() and wiring.is_diagonal and len(slots) == 1:
            ranges = _range_of(order > 0), _range_of(order < order.max())
    s = wiring.to_ports(wiring.to_ports(block_diag(*[s] * len(slots))).T).T
    return Coupling.around(wiring, s, min(filter(None, counts), default=None), ranges)


def _range_of(mask: np.ndarray) -> tuple[int, int]:
    places = np.flatnonzero(mask)
    return int(places[0]), int(places[-1]) + 1
