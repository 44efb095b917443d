"""Make room for a report. Whatever it would replace, and does not extend, moves to earlier/."""

import hashlib
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from irsfd_jax.atomic import despite_stale_handles
from irsfd_jax.errors import note
from irsfd_jax.simulation.store import key_of

EARLIER = "earlier"


def digest_of(path: Path) -> str | None:
    """None if there is no such file."""

    def read() -> str:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    try:
        return despite_stale_handles(read)
    except FileNotFoundError:
        return None
    except (IsADirectoryError, PermissionError):
        return f"unread {path.lstat().st_mtime_ns}"


def move_files(names: Iterable[str], source: Path, target: Path) -> None:
    target.mkdir(parents=True, exist_ok=True)
    for name in names:
        with suppress(FileNotFoundError):  # another process was first
            os.replace(source / name, target / name)


def set_aside(folder: Path, names: list[str]) -> Path:
    """The new place is named after the files' content, so nothing there is overwritten."""
    target = folder / EARLIER / key_of({name: digest_of(folder / name) for name in names})[:8]
    move_files(names, folder, target)
    return target


def set_aside_foreign(folder: Path, names: list[str]) -> None:
    note(
        f"{folder} held {', '.join(names)}, which irsfd did not write or which changed since. "
        f"Nothing is overwritten: see {set_aside(folder, names)}."
    )


def make_room(folder: Path, last: Mapping[str, Any] | None, new: Mapping[str, Any]) -> list[str]:
    """`last` and `new` describe reports: their drops, files and digests. Returns what to say."""
    last = last or {"drops": {}, "files": []}
    listed = [Path(name).name for name in last["files"]]
    found = {x: digest for x in [*listed, *new["files"]] if (digest := digest_of(folder / x))}
    # A record with no digests cannot show that a file is unchanged, so none is overwritten.
    known = last.get("digests", {})
    ours = [x for x in listed if x in found and known.get(x, found[x]) == found[x]]
    extended = all(new["drops"].get(key, 0) >= count for key, count in last["drops"].items())
    differing = [name for name in found if found[name] != new["digests"].get(name)]

    if foreign := [x for x in differing if x not in ours and x in new["files"]]:
        set_aside_foreign(folder, foreign)
    leaving = [x for x in ours if not extended or x not in new["files"]]
    leaving += [x for x in ours if x not in leaving and x not in known and x in differing]
    if leaving:
        return [f"The files of an earlier run are now in {set_aside(folder, leaving)}."]
    return []
