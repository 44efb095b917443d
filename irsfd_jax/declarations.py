"""How a setting is declared. Its check, key, legend, help and file version follow from that.

Modules that declare settings import no JAX, so that `irsfd --help` need not wait for it.
"""

import dataclasses
import inspect
import math
import textwrap
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

from irsfd_jax import checks
from irsfd_jax.errors import InputError

# A key that names no version of the problem file is in none that has been released.
RELEASED_FILE_VERSION = 7
ANY_PART = "<name>"  # as a kind's only part: users choose the names


class Kind(NamedTuple):
    """What the values of a setting are."""

    check: Callable[[str, Any], Any]  # from the setting's name and what a user gave
    unit: str = ""
    depth: int = 0  # of the lists within one value. A deeper list sweeps the setting.
    parts: tuple[str, ...] = ()  # that have keys of their own, as in irs_position.x
    static: bool = False  # it fixes a shape or a branch, so a new value compiles
    takes_arrays: bool = False  # `check` gets them as they are, and not as lists


def number(least: float = -math.inf, most: float = math.inf, unit: str = "") -> Kind:
    return Kind(partial(checks.as_number, least=least, most=most), unit)


def level(least: float, most: float, unit: str = "") -> Kind:
    """One number, or one for each drop. None, and −∞ dB, switch the effect off."""

    def check(name: str, value: Any) -> Any:
        if checks.is_tracer(value):
            return value
        if getattr(value, "ndim", 0) == 1 and len(value) and (value == value[0]).all():
            value = value[0]
        value = checks.plain(value)
        if value is None or (unit == "dB" and str(value).lower() == "-inf"):
            return None
        if not isinstance(value, list) or not value:
            return checks.as_number(name, value, least, most)
        import numpy as np

        each = [checks.as_number(name, x, least, most) for x in value]
        return each[0] if len(set(each)) == 1 else np.array(each)

    return Kind(check, unit, takes_arrays=True)


def count(least: int = 1, most: int = checks.LARGEST_COUNT, static: bool = True) -> Kind:
    return Kind(partial(checks.as_count, least=least, most=most), static=static)


def choice(*names: str) -> Kind:
    return Kind(partial(checks.as_choice, choices=names), static=True)


FLAG = Kind(checks.as_flag, static=True)
CHECKED_IN_USE = Kind(lambda _, value: value, takes_arrays=True)


class Setting(NamedTuple):
    default: Any  # if it is None, None is allowed
    kind: Kind
    label: str  # for an axis, and the first sentence of the help
    help: str = ""
    legend: str = ""  # for a value, as in "{} bits". By default, "label = {} unit"
    words: Mapping[str, str] = {}  # for a legend, by how a value is typed
    needs: str = ""  # hardware is idle without this
    # For a scenario: each reason why it may have no effect, and whether that holds.
    idle: Mapping[str, Callable[[Any], object]] = {}
    limits_theta: bool = False  # hardware that says which θ are allowed
    since: int = RELEASED_FILE_VERSION + 1  # the version of the problem file that brought it
    for_files: bool = False  # a scenario's setting that also applies to channels from a file
    spells: tuple[str, Callable[[Any], Any]] | None = None  # another setting, and the way to it
    always_in_key: bool = False  # of the store. Others are left out while at their default.

    @property
    def shown_default(self) -> object:
        """Where each link has its own, the help gives them."""
        return None if hasattr(self.default, "_fields") else self.default

    @property
    def text(self) -> str:
        unit = f", in {self.kind.unit}" if self.kind.unit else ""
        return f"{self.label}{unit}. {self.help}".strip()


def setting(default: Any, kind: Kind, label: str, help: str = "", **traits: Any) -> Any:
    """A field of a `Settings` dataclass. The traits are the other fields of `Setting`."""
    metadata = {"setting": Setting(default, kind, label, help, **traits), "static": kind.static}
    return dataclasses.field(default=default, metadata=metadata)


def declared(cls: type["Settings"]) -> dict[str, Setting]:
    return cls._declared


def spellings(cls: type["Settings"]) -> dict[str, str]:
    """Each setting that is another one in decibels, and that one."""
    return {key: own.spells[0] for key, own in declared(cls).items() if own.spells}


def twins(cls: type["Settings"]) -> dict[str, str]:
    """The same, both ways."""
    return spellings(cls) | {key: other for other, key in spellings(cls).items()}


class Settings:
    """The base of a frozen dataclass of `setting`s, each of which is checked and gets one type."""

    _declared: ClassVar[dict[str, Setting]] = {}

    def __init_subclass__(cls) -> None:
        fields = {name: x for name, x in vars(cls).items() if isinstance(x, dataclasses.Field)}
        own = {name: x.metadata["setting"] for name, x in fields.items() if "setting" in x.metadata}
        cls._declared = cls._declared | own
        lines = [f"{name}: {x.text} Default: {x.shown_default}." for name, x in own.items()]
        if lines and cls.__doc__:
            wrap = textwrap.TextWrapper(90, "    ", "        ", break_on_hyphens=False)
            arguments = map(wrap.fill, lines)
            cls.__doc__ = "\n".join([inspect.cleandoc(cls.__doc__), "", "Args:", *arguments])

    def __new__(cls, *unnamed: Any, **named: Any) -> Self:
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        if unnamed and fields[0].kw_only:
            example = f"{cls.__name__}({fields[0].name}=2)"
            raise InputError(f"{cls.__name__} takes its settings by name, as in {example}.")
        checks.check_keys("", named, [x.name for x in fields])
        return super().__new__(cls)

    def __post_init__(self) -> None:
        values = vars(self)
        for name, (default, kind, *_) in declared(type(self)).items():
            if values[name] is not None or default is not None:
                given = values[name] if kind.takes_arrays else checks.plain(values[name])
                values[name] = kind.check(name, given)


class SparseSettings(Settings):
    """Settings of which most are off. None stands for the default, and a number may be an array."""

    def __post_init__(self) -> None:
        super().__post_init__()
        values = vars(self)
        values |= {k: x.default for k, x in declared(type(self)).items() if values[k] is None}
        for other, own in declared(type(self)).items():
            if own.spells and values[other] is not None:
                key, convert = own.spells
                if key in self.given:
                    raise InputError(f"{key} and {other} are both given. Keep one.")
                values |= {key: convert(values[other]), other: None}

    @classmethod
    def replacing_twins(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """So that a level replaces an earlier one in either spelling."""
        return {twins(cls)[key]: None for key in given if key in twins(cls)} | dict(given)

    @property
    def given(self) -> dict[str, Any]:
        """The settings that are not at their defaults."""
        return {
            key: value
            for key, own in declared(type(self)).items()
            if type(value := getattr(self, key)) is not type(own.default) or value != own.default
        }

    def only(self, *keys: str) -> Self:
        """A copy in which all settings but `keys` are at their defaults."""
        return self.without(*declared(type(self)).keys() - set(keys))

    def without(self, *keys: str) -> Self:
        """A copy in which the settings `keys` are at their defaults."""
        return self.changed({k: x.default for k, x in declared(type(self)).items() if k in keys})

    def changed(self, checked: Mapping[str, Any]) -> Self:
        """A copy with these values, which are not checked. `dataclasses.replace` checks them."""
        other = object.__new__(type(self))
        vars(other).update(vars(self) | dict(checked))
        return other

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={x!r}' for k, x in self.given.items())})"
