"""The version of the layout that a problem or design file has."""

from collections.abc import Collection

from irsfd_jax.channels.keys import HARDWARE_KEYS
from irsfd_jax.errors import InputError, note
from irsfd_jax.files.contents import Contents
from irsfd_jax.files.variables import ATTRIBUTE_MARK

VERSION_KEY = "format_version"
NEWEST_VERSION = 3


def version_for(keys: Collection[str]) -> int:
    """The oldest that has all these keys, so that older releases read what they can."""
    if any(key in HARDWARE_KEYS for key in keys):
        return 3
    return 2 if any(key == "fixed_theta" or "_cascaded" in key for key in keys) else 1


def check_version(contents: Contents, keys: Collection[str], described: bool) -> None:
    """A file that a mapping has `described`, and that has none of `keys`, is not in our layout."""
    names = {x: x.rpartition(".")[2].removeprefix(ATTRIBUTE_MARK) for x in contents.names}
    if described and not any(key in keys for key in names.values()):
        return
    for name in (name for name, key in names.items() if key == VERSION_KEY):
        try:
            version = float(contents.numbers(name).real.item())
        except ValueError:
            note(f"{contents.path}: {name} is not one number, so it is not checked.")
            continue
        if not version <= NEWEST_VERSION:
            raise InputError(
                f"{contents.path} has {VERSION_KEY} {version:g}, and this irsfd-jax reads up to "
                f"{NEWEST_VERSION}. Upgrade irsfd-jax."
            )
