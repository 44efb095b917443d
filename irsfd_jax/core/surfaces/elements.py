"""The values that one element's θ may take. Each kind of element is one small type."""

import math
from collections.abc import Callable
from functools import partialmethod
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from irsfd_jax.core import irs_rows
from irsfd_jax.core.linalg import abs2
from irsfd_jax.pytree import frozen_pytree

Theta = Float[Array, "2 element"]
Entries = Float[Array, "... 2 _entry"]  # of Θ, in its surface's own form. A diagonal is a `Theta`.
Phases = Entries | None
Controls = Float[Array, "1 element"]

_OUTLINE_SAMPLES = 128  # 3 degrees apart: the outline only guides an ascent
_CHOICES = 64  # along a continuous response. The ascent after a jump does the rest.
_ELEMENTS_AT_ONCE = 128  # it bounds the memory that a large table takes


class Choices(NamedTuple):
    """Allowed values from all over an element's range, and the controls that give them."""

    values: Complex[Array, " choice"]
    controls: Float[Array, " choice"]

    def uphill(
        self, theta: Theta, gradient: Theta, least_reach: float = 0.0
    ) -> tuple["Choices", Float[Array, " element"]]:
        """Each element's other choice that leads furthest along the gradient, and how far.

        Choices nearer than `least_reach` times the farthest one do not count.
        """

        def of(pair: Complex[Array, " 2"]) -> tuple[Array, Array]:
            steps = self.values - pair[0]
            is_far = abs2(steps) > 1e-12 + least_reach**2 * abs2(steps).max()
            gains = jnp.where(is_far, (steps * pair[1].conj()).real, -jnp.inf)
            return jnp.argmax(gains), gains.max()

        best, gains = _each(of, irs_rows.to_complex(jnp.stack([theta, gradient])).T)
        return Choices(self.values[best], self.controls[best]), gains


class JoinedChoices(NamedTuple):
    """Those of a `Joined` element."""

    first: Choices
    second: Choices

    def uphill(
        self, theta: Theta, gradient: Theta, least_reach: float = 0.0
    ) -> tuple[Choices, Float[Array, " element"]]:
        each = zip(self, _thirds(theta), _thirds(gradient), strict=True)
        found = (own.uphill(x, y, least_reach) for own, x, y in each)
        return jax.tree.map(lambda *x: jnp.concatenate(x), *found)  # type: ignore[no-any-return]


@runtime_checkable
class Element(Protocol):
    @property
    def is_discrete(self) -> bool: ...

    @property
    def has_unit_modulus(self) -> bool: ...

    def theta(self, controls: Controls) -> Theta:
        """A smooth function of a free number for each element, which 2π takes all round."""

    def controls(self, theta: Theta) -> Controls:
        """Those that give about these phases."""

    def nearest(self, theta: Theta) -> Theta:
        """The allowed θ next to this one, which is itself if it is allowed."""

    def at_phases(self, theta: Theta) -> Theta:
        """The allowed θ whose phases are nearest, whatever their amplitudes."""

    def choices(self) -> Choices | JoinedChoices | None:
        """For jumps, where an ascent may leave an element on the wrong part of its range."""


@frozen_pytree
class Ideal:
    """`θ = exp(jφ)`."""

    is_discrete, has_unit_modulus = False, True

    def theta(self, controls: Controls) -> Theta:
        return _on_unit_circle(controls)

    def controls(self, theta: Theta) -> Controls:
        return jnp.arctan2(theta[1:], theta[:1])

    def nearest(self, theta: Theta) -> Theta:
        return _turned(self.controls(theta))

    at_phases = nearest

    def choices(self) -> None:
        """On a circle, each element has one peak."""


@frozen_pytree
class Lossy:
    """`θ = β exp(jφ)`, with `β = least + (1 − least) ((sin(φ − shift) + 1) / 2)^steepness`."""

    least: Float[Array, ""]
    shift: Float[Array, ""]
    steepness: Float[ArrayLike, ""]

    is_discrete = has_unit_modulus = False

    def theta(self, controls: Controls) -> Theta:
        return self._dimmed(_on_unit_circle(controls))

    def controls(self, theta: Theta) -> Controls:
        return Ideal().controls(theta)

    def nearest(self, theta: Theta) -> Theta:
        """A θ of 0 has lost its phase, and is next to the dip."""
        dip = self.at_phases(_turned(jnp.full_like(theta[:1], self.shift - math.pi / 2)))
        return jnp.where(irs_rows.abs2(theta)[None] > 1e-30, self.at_phases(theta), dip)

    def at_phases(self, theta: Theta) -> Theta:
        return self._dimmed(Ideal().nearest(theta))

    def choices(self) -> Choices:
        controls = jnp.linspace(0, 2 * math.pi, _CHOICES, endpoint=False)
        return Choices(irs_rows.to_complex(self.theta(controls[None])), controls)

    def _dimmed(self, unit: Theta) -> Theta:
        sine = unit[1:] * jnp.cos(self.shift) - unit[:1] * jnp.sin(self.shift)
        rise = jnp.exp(self.steepness * jnp.log(jnp.maximum((sine + 1) / 2, 1e-30)))
        return (self.least + (1 - self.least) * rise) * unit


@frozen_pytree
class States:
    """One of some values. The controls lead along a smooth outline, also between them."""

    states: Complex[Array, " state"]
    outline: Element

    is_discrete = True

    @staticmethod
    def of(states: Complex[Array, " state"]) -> "States":
        return States(states, _outline(states))

    @staticmethod
    def of_bits(bits: int, shifter: Element) -> "States":
        """The shifter's values at multiples of `2π / 2^bits`."""
        levels = 2**bits
        phases = _turned(jnp.arange(levels)[None] * 2 * math.pi / levels)
        states = irs_rows.to_complex(shifter.at_phases(phases))
        # Two lossy states may both lie far inside the shifter's curve.
        is_near = levels > 2 or shifter.has_unit_modulus
        return States(states, shifter) if is_near else States.of(states)

    @property
    def has_unit_modulus(self) -> bool:
        return self.outline.has_unit_modulus

    def theta(self, controls: Controls) -> Theta:
        return self.outline.theta(controls)

    def controls(self, theta: Theta) -> Controls:
        return Ideal().controls(theta)

    def choices(self) -> Choices:
        return Choices(self.states, jnp.zeros(len(self.states)))

    def nearest(self, theta: Theta) -> Theta:
        return irs_rows.from_complex(self.states[_closest(self.states, theta)])

    def at_phases(self, theta: Theta) -> Theta:
        return irs_rows.from_complex(self.states[_closest_in_phase(self.states, theta)])


@frozen_pytree
class Curve:
    """The lines that join some samples. If its ends meet, the control goes round and round."""

    samples: Complex[Array, " sample"]

    is_discrete = has_unit_modulus = False

    @property
    def _is_closed(self) -> Array:
        return jnp.abs(self.samples[0] - self.samples[-1]) < 1e-5

    def theta(self, controls: Controls) -> Theta:
        to_and_fro = (1 - _on_unit_circle(controls / 2)[0]) / 2
        share = jnp.where(self._is_closed, controls[0] / (2 * math.pi) % 1, to_and_fro)
        place = share * (len(self.samples) - 1)
        first = jnp.clip(place.astype(jnp.int32), 0, len(self.samples) - 2)
        start, end = (irs_rows.from_complex(self.samples[first + n]) for n in (0, 1))
        return start + (place - first)[None] * (end - start)

    def controls(self, theta: Theta) -> Controls:
        # At an end, an element would have no gradient.
        return self._controls_of(_closest_in_phase(self.samples, theta)[None], reach=0.99)

    def choices(self) -> Choices:
        count = len(self.samples)
        some = np.linspace(0, count - 1, min(count, _CHOICES)).round().astype(np.int32)
        return Choices(self.samples[some], self._controls_of(jnp.asarray(some), reach=1 - 1e-4))

    def _controls_of(self, sample: Int[Array, "*shape"], reach: float) -> Float[Array, "*shape"]:
        share = sample / (len(self.samples) - 1)
        to_and_fro = 2 * jnp.arccos(reach * (1 - 2 * share))
        return jnp.where(self._is_closed, 2 * math.pi * share, to_and_fro)

    def nearest(self, theta: Theta) -> Theta:
        starts, lines = self.samples[:-1], jnp.diff(self.samples)

        def of(value: Array) -> Array:
            along = ((value - starts) * lines.conj()).real / jnp.maximum(abs2(lines), 1e-30)
            feet = starts + jnp.clip(along, 0, 1) * lines
            return feet[jnp.argmin(abs2(feet - value))]

        return irs_rows.from_complex(_each(of, irs_rows.to_complex(theta)))

    def at_phases(self, theta: Theta) -> Theta:
        return irs_rows.from_complex(self.samples[_closest_in_phase(self.samples, theta)])


@frozen_pytree
class Joined:
    """Two kinds along one axis. The first has a third of it."""

    first: States
    second: Element

    is_discrete, has_unit_modulus = True, False

    def _on_both(self, method: str, values: Float[Array, "_part element"]) -> Array:
        pairs = zip((self.first, self.second), _thirds(values), strict=True)
        return jnp.concatenate([getattr(kind, method)(own) for kind, own in pairs], axis=-1)

    theta = partialmethod(_on_both, "theta")
    controls = partialmethod(_on_both, "controls")
    nearest = partialmethod(_on_both, "nearest")
    at_phases = partialmethod(_on_both, "at_phases")

    def choices(self) -> JoinedChoices:
        second = self.second.choices()
        assert isinstance(second, Choices)
        return JoinedChoices(self.first.choices(), second)


def _thirds(values: Float[Array, "_part element"]) -> list[Array]:
    return jnp.split(values, [values.shape[-1] // 3], axis=-1)


def _outline(states: Complex[Array, " state"]) -> Curve:
    """In each direction from the states' centre, as far as the outer states that lie there."""
    spokes = states - states.mean()
    radii = jnp.maximum(jnp.abs(spokes), 1e-20)
    turns = jnp.exp(2j * jnp.pi * jnp.linspace(0, 1, _OUTLINE_SAMPLES))
    alike = (turns[:, None] * (spokes / radii).conj()[None]).real
    weights = jax.nn.softmax(16 * alike + 4 * jnp.log(radii)[None], axis=1)
    return Curve(states.mean() + turns * (weights * radii[None]).sum(axis=1))


def _each(function: Callable[[Array], Any], values: Complex[Array, "element ..."]) -> Any:
    """Some elements at a time, since each meets a whole table."""
    return jax.lax.map(function, values, batch_size=_ELEMENTS_AT_ONCE)


def _closest(table: Complex[Array, " entry"], theta: Theta) -> Array:
    return _each(lambda value: jnp.argmin(abs2(table - value)), irs_rows.to_complex(theta))


def _closest_in_phase(table: Complex[Array, " entry"], theta: Theta) -> Array:
    """Of entries with one phase, the strongest."""
    size = jnp.abs(table)
    return _closest(
        table / jnp.maximum(size, 1e-30) * (1 - 1e-3 * (1 - size)), Ideal().nearest(theta)
    )


def _turned(angles: Float[Array, "1 element"]) -> Theta:
    return jnp.concatenate([jnp.cos(angles), jnp.sin(angles)])


def _on_unit_circle(angles: Float[Array, "1 element"]) -> Float[Array, "2 element"]:
    """Of modulus 1 exactly, and within 1e-5 of `exp(j angles)`: enough for a coordinate.

    On a CPU, XLA's own sine and cosine are not vectorised, and took a fifth of a step.
    """
    half = angles / 2 - math.pi * jnp.round(angles / (2 * math.pi))
    series = np.array([(-1) ** (n // 2) / math.factorial(n) for n in range(11, -1, -1)], half.dtype)
    sin, cos = (jnp.polyval(series[first::2], half**2) for first in (0, 1))
    sin *= half
    return jnp.concatenate([cos**2 - sin**2, 2 * cos * sin]) / (cos**2 + sin**2)
