"""The result store: every finished chunk, under a key of the settings that determine it.

No file is ever changed in place and no lock is held, so a killed run leaves nothing to
clean up and several processes may share a store. docs/results.md gives the layout.
"""

import errno
import hashlib
import io
import json
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.recfunctions import repack_fields

from irsfd_jax.atomic import despite_stale_handles, write_atomically
from irsfd_jax.errors import InputError

# A reader of the first would take infeasible drops into its means. One of the second would take an
# outage as that at the minimum rate, and knows no scheme with perfect CSI. One of the third would
# judge an outage target by the bounds, and one of the fourth overlook listeners and extra streams.
# One of the fifth knows no access but the linear one, and one of the sixth no metric of a user.
FIRST_VERSION, WITH_OBJECTIVES, WITH_THRESHOLDS, WITH_TARGETS, WITH_LISTENERS = range(1, 6)
WITH_ACCESS, NEWEST_VERSION = 6, 7

_MOST_HEADER = 2**20  # bytes. NumPy's limit is too low for the designs of many time slots.

# A structured array with a record for each drop, as in `series.records`.
Records = np.ndarray


def key_of(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:20]


class Store:
    def __init__(self, output: Path) -> None:
        self.folder = output / "store"
        self._version = (self.read_json("format") or {}).get("format_version", FIRST_VERSION)
        if self._version not in range(FIRST_VERSION, NEWEST_VERSION + 1):
            raise InputError(
                f"{self.folder} has format version {self._version}, and this irsfd reads up to "
                f"{NEWEST_VERSION}. Upgrade irsfd-jax, or choose another output."
            )

    def create(self, version: int = FIRST_VERSION) -> None:
        """In the oldest version that holds it, so that older releases read what they can."""
        self.write_json("format", {"format_version": max(version, self._version)})

    def read_json(self, name: str) -> Any:
        """None if it is missing or damaged."""
        try:
            return json.loads(despite_stale_handles((self.folder / f"{name}.json").read_bytes))
        except (FileNotFoundError, NotADirectoryError, ValueError):
            return None

    def write_json(self, name: str, content: Any) -> None:
        if self.read_json(name) != content:
            write_atomically(self.folder / f"{name}.json", json.dumps(content, indent=1).encode())

    def write(self, key: str, start: int, records: Records, durable: bool = False) -> None:
        content = io.BytesIO()
        np.savez(content, records=records)
        path = self._path(key, range(start, start + len(records)))
        write_atomically(path, content.getvalue(), durable)

    def filled_keys(self) -> list[str]:
        """Those of the series that have any drops."""
        return [key for key in _names_in(self.folder / "series") if self._ranges(key)]

    def read(self, key: str) -> dict[range, Records]:
        """The sound chunks, in order. A damaged one fails its checksum and counts as missing."""
        chunks = {}
        for drops in self._ranges(key):
            try:
                records = _unpacked(despite_stale_handles(self._path(key, drops).read_bytes))
            except OSError as error:
                if error.errno not in (errno.ENOENT, errno.ESTALE):
                    raise
                if drops not in self._ranges(key):  # another process has just merged it
                    return self.read(key)
                continue
            if records is not None and len(records) == len(drops):
                chunks[drops] = records
        return chunks

    def merge(self, key: str, records: Records) -> None:
        """Replace the files of the first drops by one: clusters limit the count of files."""
        whole = range(len(records))
        parts = [x for x in self._ranges(key) if x.stop <= whole.stop and x != whole]
        if parts:
            self.write(key, 0, records, durable=True)  # or a power cut could take both copies
        for part in parts:
            with suppress(OSError):  # another process has it, and a spare copy does no harm
                self._path(key, part).unlink()

    def _path(self, key: str, drops: range) -> Path:
        return self.folder / "series" / key / f"{drops.start}-{drops.stop}.npz"

    def _ranges(self, key: str) -> list[range]:
        names = _names_in(self.folder / "series" / key)
        matches = (re.fullmatch(r"(\d+)-(\d+)\.npz", name) for name in names)
        return [range(*pair) for pair in sorted((int(x[1]), int(x[2])) for x in matches if x)]


class MemoryStore(Store):
    """For a sweep with no output."""

    def __init__(self) -> None:
        self._json: dict[str, Any] = {}
        self._chunks: dict[str, dict[range, Records]] = {}

    def read_json(self, name: str) -> Any:
        return self._json.get(name)

    def write_json(self, name: str, content: Any) -> None:
        self._json[name] = content

    def write(self, key: str, start: int, records: Records, durable: bool = False) -> None:
        self._chunks.setdefault(key, {})[range(start, start + len(records))] = records

    def read(self, key: str) -> dict[range, Records]:
        return dict(sorted(self._chunks.get(key, {}).items(), key=lambda item: item[0].start))

    def merge(self, key: str, records: Records) -> None:
        later = {x: each for x, each in self._chunks[key].items() if x.stop > len(records)}
        self._chunks[key] = {range(len(records)): records} | later


def _names_in(folder: Path) -> list[str]:
    try:
        return despite_stale_handles(lambda: os.listdir(folder))
    except (FileNotFoundError, NotADirectoryError):
        return []


def _unpacked(content: bytes) -> Records | None:
    try:
        with np.load(
            io.BytesIO(content), allow_pickle=False, max_header_size=_MOST_HEADER
        ) as archive:
            return archive["records"]
    except MemoryError:
        raise
    except Exception:  # what is raised depends on which byte is damaged
        return None


def leading(chunks: dict[range, Records]) -> Records | None:
    """The records of drops 0, 1, 2, ... up to the first gap."""
    parts, count = [], 0
    for drops, records in chunks.items():
        if drops.start <= count < drops.stop:
            parts.append(records[count - drops.start :])
            count = drops.stop
    if len({x.dtype for x in parts}) > 1:  # a later release went on, with more in each record
        common = min((list(x.dtype.names or ()) for x in parts), key=len)
        parts = [repack_fields(x[common]) for x in parts]
    return np.concatenate(parts) if parts else None


def gaps(stored: list[range], wanted: int) -> list[range]:
    """The drops below `wanted` that none of the ordered ranges holds."""
    missing, count = [], 0
    for drops in [*stored, range(wanted, wanted)]:
        if count < min(drops.start, wanted):
            missing.append(range(count, min(drops.start, wanted)))
        count = max(count, drops.stop)
    return missing
