"""What a point changes in its source's hardware or objective: the part that the two share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Generic

from irsfd_jax.config.keys import FILES_OWN
from irsfd_jax.model.problem import Sparse


@dataclass(frozen=True)
class Choice(ABC, Generic[Sparse]):
    own: Sparse  # the source's
    changes: dict[str, Any]  # checked, and as the settings hold them
    typed: dict[str, Any]  # for the tables

    section: ClassVar[str]

    @abstractmethod
    def _of_source(self) -> dict[str, Any]:
        """As JSON."""

    @cached_property
    def settings(self) -> dict[str, Any]:
        return self._with_section(self._of_source() | self.typed)

    @cached_property
    def identity(self) -> dict[str, Any]:
        """Without what changes nothing, so that the store's old keys stay valid."""
        return self._with_section(self._changed())

    def _changed(self) -> dict[str, Any]:
        before = self._of_source()
        return {key: x for key, x in self.typed.items() if x != before[key]}

    def _with_section(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {f"{self.section}.{key}": x for key, x in values.items()}


def asked_for(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Without those that are left to a file."""
    return {k: x for k, x in settings.items() if not (isinstance(x, str) and x == FILES_OWN)}


def applied(own: Sparse, given: Mapping[str, Any]) -> tuple[Sparse, dict[str, Any]]:
    """The checked settings, and the values of those that `given` may have changed."""
    given = own.replacing_twins(given)
    whole = replace(own, **given)  # type: ignore[type-var]
    return whole, {key: getattr(whole, key) for key in given if key in own.given | whole.given}
