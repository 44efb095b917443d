"""What a scheme does to a problem, and the steps of a design that ignores the hardware."""

from collections.abc import Callable
from dataclasses import replace
from itertools import starmap
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from irsfd_jax.config.schemes import Scheme
from irsfd_jax.core.band import over_band
from irsfd_jax.core.folding import channel_between
from irsfd_jax.core.link import Link
from irsfd_jax.core.propagation import leaving_irs
from irsfd_jax.engine.kernels import Shared, on_problems
from irsfd_jax.files.checks import arrays_in, with_arrays
from irsfd_jax.files.keys import KEYS
from irsfd_jax.files.surface_checks import all_sizes
from irsfd_jax.model.access import cancelled_messages
from irsfd_jax.model.design import Design
from irsfd_jax.model.hardware import KNOWN_TO_ALL, SURFACE_KEYS, Hardware
from irsfd_jax.model.layout import (
    ACCESS_PARTS,
    DESIGN_PARTS,
    HOPS_OF,
    INDEX,
    LINEAR,
    ORTHOGONAL,
    SUBCARRIER,
    access_keys,
    ends,
)
from irsfd_jax.model.objective_settings import LEAST_TIME_SHARE, MIN_RATES, OUTAGE
from irsfd_jax.model.objectives import without_objective
from irsfd_jax.model.problem import Problem
from irsfd_jax.model.translation import Translation, network_at, network_of
from irsfd_jax.solvers.interface import Solution, Status, worst_status

SolveSlots = Callable[[list[Problem]], list[Solution]]


def slots_of(scheme: Scheme, problem: Problem, shares: list[float]) -> list[Problem]:
    """The problem in each time slot, with its true error statistics."""
    if scheme.surface == "No-IRS":
        problem = problem.without_irs()
    parts = [problem] if scheme.duplex == "FD" else map(problem.only, problem.directions)
    slots = [slot for part in parts for slot in _turns_of(part)]
    return list(starmap(in_share_of_time, zip(slots, shares, strict=True)))


def _turns_of(part: Problem) -> list[Problem]:
    """With orthogonal access, one for each user."""
    if ORTHOGONAL not in part.access.values():
        return [part]
    (name,) = part.directions
    axis, linear = f"{name}_user", access_keys({name: LINEAR})

    def alone(problem: Problem, user: int) -> Problem:
        def cut(arrays: dict[str, Any]) -> dict[str, Any]:
            absent = () if problem.subcarriers else (SUBCARRIER,)
            places = {key: [x for x in KEYS[key].axes if x not in absent] for key in arrays}
            return {
                key: x[(slice(None),) * places[key].index(axis) + (slice(user, user + 1),)]
                for key, x in arrays.items()
                if axis in places[key]
            }

        objective = problem.objective.changed(cut(problem.objective.only(MIN_RATES[name]).given))
        truth = problem.truth and alone(problem.truth, user)
        pilots = problem.received_pilots and {
            key: replace(x, received=x.received[:, user : user + 1])
            for key, x in problem.received_pilots.items()
        }
        others = {"objective": objective, "truth": truth, "received_pilots": pilots}
        return with_arrays(problem, cut(arrays_in(problem)), **others, **linear)

    return [alone(part, user) for user in range(part.sizes[axis])]


def in_share_of_time(slot: Problem, share: float) -> Problem:
    """A minimum rate is a mean over all the time."""
    rates = slot.objective.only(*MIN_RATES.values()).given
    higher = {key: x / max(share, LEAST_TIME_SHARE) for key, x in rates.items()}
    return replace(slot, objective=slot.objective.changed(higher)) if higher and share < 1 else slot


def belief_of(scheme: Scheme, slot: Problem) -> Problem:
    """The problem for which the scheme designs."""
    slot = slot.without_truth()
    if scheme.robust:
        return slot
    if is_certain(scheme, slot.hardware):
        slot = replace(slot, objective=slot.objective.without(*OUTAGE))
    # Zeros, not None: the robust scheme's compiled solver then serves the non-robust one too.
    return replace(slot, error_radius_dl=None).map_links(lambda _, link: with_zero_errors(link))


def is_certain(scheme: Scheme, hardware: Hardware) -> bool:
    """Whether its designer expects the same rates on every draw, and so no outage."""
    return not scheme.robust and hardware.phase_noise_deg is None


def with_zero_errors(link: Link) -> Link:
    def zeros(like: Any) -> Any:
        """From NumPy, which compiles nothing, and placed as `like` is, or the solver would."""
        array = np.zeros(like.shape, like.dtype)
        placed = not isinstance(like, jax.core.Tracer) and getattr(like, "committed", False)
        return jax.device_put(array, like.sharding) if placed else array

    keys = ("error_var", "cascaded_error_var", "cascaded_error_cov")
    levels = jax.tree.map(zeros, {key: getattr(link, key) for key in keys})
    return replace(link, **levels, error_tx=None, error_rx=None)


def blank_design(slot: Problem) -> Design:
    """Zeros, in the shapes that our solvers give."""
    sizes, turns = all_sizes(slot), slot.used_hardware.turns
    keys = [*slot.hardware.surface_fields] if "element" in sizes else []
    keys += [f"{x}_{part}" for x in slot.directions for part in ("precoders", "combiners")]
    keys += [key for kind in slot.access.values() for key in ACCESS_PARTS[kind]]
    sizes |= {f"{x}_stream": n for x, n in zip(slot.directions, slot.streams, strict=True)}
    sizes |= {"extra_stream": slot.extra_streams, "message": cancelled_messages(slot)}
    sizes |= {"common_stream": slot.streams_dl * turns}
    others = {"extra_precoders": slot.extra_streams, "sic_combiners": sizes["message"]}
    keys += [key for key, x in (others | {"reflect_share": turns > 1}).items() if x]
    rows = {key: DESIGN_PARTS[key] for key in keys}
    kinds = {
        k: complex if x.is_complex else np.int32 if x.values == INDEX else float
        for k, x in rows.items()
    }
    parts: Any = {key: np.zeros(row.shape(sizes), kinds[key]) for key, row in rows.items()}
    return Design(**parts)


def can_fold(belief: Problem) -> bool:
    """Whether its θ is fixed, and the surface matters only through the channels that it gives."""
    own = belief.objective
    counts_elements = bool(own.functions) or "element_power" in own.given
    return bool(belief.fixed_surface) and not (
        belief.hardware.given or counts_elements or belief.listeners
    )


def solved_folded(solve: Callable[[Problem], Solution], belief: Problem) -> Solution:
    """For exact channels, with the programs of no IRS."""
    assert belief.fixed_surface is not None
    whole = belief.with_all_direct_links()
    channels = _channels_chunk(None, without_objective(whole), belief.fixed_surface)
    found = solve(whole.without_irs().map_links(lambda k, x: replace(x, estimate=channels[k])))
    return replace(found, design=replace(found.design, **belief.fixed_surface.surface))


@on_problems
def _channels_chunk(problem: Problem, fixed: Design) -> dict[str, Complex[Array, "..."]]:
    network, theta = network_of(problem), Translation([problem]).theta([fixed])

    def channel(name: str, link: Link) -> Array:
        r, t = problem.pair_of(name)
        each: Array = over_band(lambda x: channel_between(x, r, t, theta), network)
        return each.reshape(link.estimate.shape)

    return {name: channel(name, x) for name, x in problem.links.items() if name in HOPS_OF}


def solved_unaware(solve: SolveSlots, shared: Shared, beliefs: list[Problem]) -> list[Solution]:
    """For ideal hardware, and then again at the nearest θ that the real surface allows.

    Only the second design knows of any paths between elements.
    """

    def knowing(*keys: str) -> list[Problem]:
        return [replace(x, hardware=x.hardware.only(*keys, *KNOWN_TO_ALL)) for x in beliefs]

    hardware = beliefs[0].hardware
    if beliefs[0].fixed_surface is not None and not hardware.is_active:
        return solve(knowing(*SURFACE_KEYS))
    first = solve([x.without_coupling() for x in knowing()])
    if not hardware.only("power_irs", *SURFACE_KEYS).given and beliefs[0].irs_to_irs is None:
        return first
    pairs = zip(beliefs, first, strict=True)
    moved, gains = zip(
        *(moved_chunk(shared, without_objective(x), y.design) for x, y in pairs), strict=True
    )
    second = solve([replace(x, objective=y.objective) for x, y in zip(moved, beliefs, strict=True)])
    return list(map(_with_gain, first, second, gains))


def _with_gain(first: Solution, second: Solution, gain: Float[Array, " drop"]) -> Solution:
    theta = {
        k: jnp.expand_dims(gain, range(1, x.ndim)) * x for k, x in second.design.surface.items()
    }
    # The minimum rates that count are those at the real θ.
    is_infeasible = np.equal(first.status, Status.INFEASIBLE)
    status = worst_status([np.where(is_infeasible, Status.CONVERGED, first.status), second.status])
    iterations = np.add(first.iterations, second.iterations)
    return Solution(replace(second.design, **theta), status, iterations)  # type: ignore[arg-type]


@on_problems
def moved_chunk(problem: Problem, design: Design) -> tuple[Problem, Float[Array, ""]]:
    """For an ideal surface's design: the problem at the nearest allowed phases, and a gain.

    That problem has no impairments. An active surface's one gain is in its hops to the IRS.
    """
    network, beams, theta = network_at(problem, design)
    assert theta is not None
    theta, gain = network.wiring.realised(theta), jnp.ones(())
    if network.surface.amplifiers:
        load = network.surface.load(theta, leaving_irs(network, beams)).max()
        gain = jnp.where(load > 0, load, 1) ** -0.5

    def amplified(name: str, link: Link) -> Link:
        if ends(name)[1] != "irs":
            return link
        variance = None if link.error_var is None else gain**2 * link.error_var
        return replace(link, estimate=gain * link.estimate, error_var=variance)

    # The levels lie on the shifter's curve, so one program serves every count of bits.
    hardware = problem.hardware.only(*SURFACE_KEYS, *KNOWN_TO_ALL).without("phase_bits")
    moved = replace(problem, hardware=hardware, irs_correlation=None).map_links(amplified)
    return moved.with_fixed_surface(Design(**Translation([problem]).surfaces(theta)[0])), gain


@on_problems
def nearest_phases_chunk(problem: Problem, design: Design) -> Design:
    translation = Translation([problem])
    theta = translation.surface.wiring.realised(translation.theta([design]))
    return Design(**translation.surfaces(theta)[0])


@on_problems
def within_limit_chunk(problem: Problem, design: Design) -> Design:
    """If an active surface would exceed its power limit, all transmitters back off by one factor.

    That keeps the design's nulls, and its combiners follow.
    """
    network, beams, theta = network_at(problem, design)
    assert theta is not None
    factor = jnp.clip(network.surface.back_off(theta, leaving_irs(network, beams)).min(), 1e-6, 1)
    scales = {"precoders": factor, "precoder": factor, "combiners": 1 / factor}
    parts = {
        k: x * scales.get(k.rpartition("_")[2], 1) for k, x in vars(design).items() if x is not None
    }
    return Design(**parts)
