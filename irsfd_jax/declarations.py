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
RELEASED_FILE_VERSION = 3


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
    limits_theta: bool = False  # hardware that says which θ are allowed
    since: int = RELEASED_FILE_VERSION + 1  # the version of the problem file that brought it
    for_files: bool = False  # a scenario's setting that also applies to channels from a file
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
