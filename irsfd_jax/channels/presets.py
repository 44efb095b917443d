"""The named scenarios, which Python and the command line take from the same files."""

from functools import cache
from typing import Any

import yaml

from irsfd_jax.errors import as_choice
from irsfd_jax.paths import CONF


@cache
def preset(name: str) -> dict[str, Any]:
    """The settings in which it differs from the paper's system."""
    files = {path.stem: path for path in sorted((CONF / "scenario").glob("*.yaml"))}
    text = files[as_choice("scenario", name, files)].read_text(encoding="utf-8")
    settings = yaml.safe_load(text)
    settings |= settings.pop("scenario", {})  # where it also sets a key of the top level
    return {key: value for key, value in settings.items() if key != "defaults"}
