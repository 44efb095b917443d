"""Settings and their values, as users name them."""

from collections.abc import Iterable, Mapping
from typing import Any

from irsfd_jax.errors import InputError, plain, suggest


def setting_named(role: str, name: object, keys: Iterable[str]) -> str:
    """The key that `name` spells. Its section may be left out where that is unambiguous."""
    known, word = list(dict.fromkeys(keys)), str(name).lower().removesuffix(".all")
    word = {"irs_elements": "irs_size"}.get(word, word)
    exact = [key for key in known if key.lower() == word]
    near = [key for key in known if key.lower().endswith(f".{word}") or word == f"scenario.{key}"]
    factor = [key for key in near if key == f"scenario.rician.{word}"]  # a link's name alone
    if len(found := exact or factor or near) != 1:
        raise InputError(f"{role}={name} is unknown. {suggest(str(name), found or known)}")
    return found[0]


def listed(value: Any) -> list[Any]:
    value = value if isinstance(value, Mapping) else plain(value)
    return value if isinstance(value, list) else [value]
