"""A channel model is a function `model(places, channel)` that returns a changed `Channel`.

Each link starts as Rician fading at 0 dB, and passes through its models in turn. Ours are in
`path_loss.py` and `arrays.py`. A user's comes in by the same door.
"""

from collections.abc import Callable, Iterable
from dataclasses import field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from irsfd_jax.errors import InputError
from irsfd_jax.fingerprints import Hashed, hash_of, is_untraceable, program_of
from irsfd_jax.model.randomness import drop_key
from irsfd_jax.pytree import STATIC, frozen_pytree


@frozen_pytree
class Places:
    """What a channel model knows of one pair of nodes, such as the BS and one user.

    Attributes:
        link: Its name, such as "bs_to_dl". It is a Python string, so an `if` may test it.
        start: The centre of the transmitter, in metres: (3,).
        span: From there to the centre of the receiver: (3,).
        tx_antennas: The antennas or elements, from their centre and in wavelengths: (tx, 3).
        rx_antennas: The same at the receiver: (rx, 3).
        tx_front: For an IRS, the unit vector in which its front looks: (3,). Otherwise None.
        rx_front: The same at the receiver.
        carrier_ghz: That of the scenario, or None.
        offsets_ghz: Each subcarrier's distance from the carrier: (subcarrier,). A narrow band
            has one, at 0.
        detours: By how many wavelengths each line of sight is longer than the span: (rx, tx).
        key: A JAX key for what stays the same in a drop, such as shadowing and angles.
        fading_key: A JAX key for the fading. Only `Channel.scattered` may depend on it.
    """

    link: str = field(metadata=STATIC)
    start: Any
    span: Any
    tx_antennas: Any = None
    rx_antennas: Any = None
    tx_front: Any = None
    rx_front: Any = None
    carrier_ghz: Any = None
    offsets_ghz: Any = None
    detours: Any = None
    key: Any = None
    fading_key: Any = None

    @property
    def end(self) -> Any:
        """The centre of the receiver."""
        return self.start + self.span

    @property
    def distance(self) -> Any:
        """Between the centres, in metres."""
        return length(self.span)

    @property
    def ground_distance(self) -> Any:
        """The same on the map, without z."""
        return length(self.span[..., :2])


class Channel(NamedTuple):
    """The link `√gain · (√K · line_of_sight + scattered) / √(1 + K)` between one pair of nodes.

    A channel model returns a changed copy, as in `channel._replace(gain_db=-80)`.

    Attributes:
        gain_db: The mean gain: one number, or one for each pair of antennas, (rx, tx).
        rician: K, which is linear. It may be infinite.
        line_of_sight: Of modulus 1: (subcarrier, rx, tx). Equal subcarriers have length 1.
        scattered: Of mean power 1, and as likely as its negative: (subcarrier, rx, tx).
    """

    gain_db: Float[ArrayLike, "..."]
    rician: Float[ArrayLike, ""]
    line_of_sight: Complex[Array, "#subcarrier rx tx"]
    scattered: Complex[Array, "#subcarrier rx tx"]


ChannelModel = Callable[[Places, Channel], Channel]


def length(vectors: Any) -> Any:
    """Along the last axis, in NumPy or JAX."""
    return vectors.__array_namespace__().sqrt((vectors**2).sum(axis=-1))


@frozen_pytree
class UserModel:
    """It sees the physical gain of the air. All else is in `offset_db`, which it cannot undo."""

    function: Hashed = field(metadata=STATIC)
    numbers: dict[str, float]  # its parameters that are data
    faded_links: tuple[str, ...] = field(metadata=STATIC)  # whose scattered part it changes
    offset_db: float = 0.0

    @staticmethod
    def of(
        function: Callable[..., Channel],
        parameters: dict[str, Any],
        links: Iterable[Places],
        subcarriers: int,
    ) -> "UserModel":
        """It is known by what it computes on these links."""
        numbers = {key: x for key, x in parameters.items() if isinstance(x, float)}
        own, faded = partial(_checked, partial(function, **parameters)), dict[str, None]()

        def on_all(numbers: dict[str, Array], each: list[tuple[Places, Channel]]) -> list[Channel]:
            found = [own(*pair, numbers) for pair in each]
            pairs = zip(each, found, strict=True)
            faded.update({x.link: None for (x, y), z in pairs if y.scattered is not z.scattered})
            return found

        with jax.enable_x64(True):
            program = program_of(on_all, numbers, [_shapes_of(x, subcarriers) for x in links])
        return UserModel(Hashed(hash_of(program), own), numbers, tuple(faded))

    def __call__(self, places: Places, channel: Channel) -> Channel:
        found: Channel = self.function(places, channel, self.numbers)
        return found._replace(gain_db=found.gain_db + self.offset_db)


def _shapes_of(places: Places, subcarriers: int) -> tuple[Places, Channel]:
    def of(*shape: int, kind: type = float) -> Any:
        return jax.ShapeDtypeStruct(shape, np.dtype(kind))

    antennas, key = (
        (len(places.rx_antennas), len(places.tx_antennas)),
        jax.eval_shape(partial(drop_key, 0, 0, "models")),
    )
    one = replace(places, start=of(3), span=of(3), offsets_ghz=of(subcarriers), key=key)
    fading = (of(x, *antennas, kind=complex) for x in (1, subcarriers))
    return replace(one, detours=of(*antennas), fading_key=key), Channel(of(), of(), *fading)


def _checked(
    function: Callable[..., Any], places: Places, given: Channel, numbers: dict[str, Array]
) -> Channel:
    try:
        # NVIDIA GPUs would otherwise give a user's `@` TF32, with 10 bits of mantissa.
        with jax.default_matmul_precision("highest"):
            found = function(places, given, **numbers)
    except (TypeError, ValueError, IndexError) as error:
        if is_untraceable(error):
            raise InputError(
                "JAX cannot trace channel_model: it uses NumPy, or a Python `if`, on the values "
                "of a link or a parameter. Use jax.numpy and jnp.where."
            ) from error
        if places.carrier_ghz is None and "NoneType" in str(error):
            raise InputError(
                f"channel_model failed: {error}. If it uses the carrier, give carrier_ghz."
            ) from error
        raise
    if not isinstance(found, Channel):
        raise InputError(
            f"channel_model returned a {type(found).__name__} for {places.link}. Return the "
            "channel, as in channel._replace(gain_db=...)."
        )
    whole = len(places.offsets_ghz), *places.detours.shape
    shapes = whole[1:], (), whole, whole
    return Channel(
        *(_fitted(places.link, *x) for x in zip(found._fields, found, shapes, strict=True))
    )


def _fitted(link: str, part: str, value: Any, shape: tuple[int, ...]) -> Array:
    """One number stays one. A fading has both axes of antennas, and one or all subcarriers."""
    value, is_fading = jnp.asarray(value), len(shape) == 3
    allowed = [shape[1:], (1, *shape[1:]), shape] if is_fading else [(), shape]
    if len(shape) == 2:
        allowed += [(1, shape[1]), (shape[0], 1), (1, 1)]
    if value.shape not in allowed or (jnp.iscomplexobj(value) and not is_fading):
        found = f"the shape {value.shape}" if value.shape not in allowed else "complex values"
        wanted = " or ".join(map(str, dict.fromkeys([allowed[0], shape])))
        raise InputError(
            f"channel_model gives {link} a {part} with {found}. Give it the shape {wanted}"
            + ("." if is_fading else ", and real values.")
        )
    if not is_fading:
        return value.astype(float)
    return (
        value if value.ndim == 3 and jnp.iscomplexobj(value) else value.reshape(-1, *shape[1:]) + 0j
    )
