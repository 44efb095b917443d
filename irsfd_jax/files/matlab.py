"""MATLAB's v4 and v5 files (v6 and v7 are v5), one variable at a time.

SciPy reads the values. The headers are walked here, because SciPy tells neither how large a
variable unpacks nor a struct's fields, and stops at a neighbour that it cannot read.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from irsfd_jax.errors import note
from irsfd_jax.files.contents import Cell, Closed, Stored, Text, shape_text

_V4_ITEM_BYTES = (8, 4, 4, 2, 2, 1)
_V4_TEXT, _V4_SPARSE = 1, 2
_FILE_HEADER_BYTES, _TAG_BYTES, _PEEKED_BYTES = 128, 8, 2**17
_COMPRESSED, _COMPLEX_FLAG = 15, 0x800
_CELL, _STRUCT, _CHAR, _OPAQUE = 1, 2, 4, 17
# By class, from sparse (5) to uint64 (15).
_DTYPES = dict(enumerate(("f8", "f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), 5))
_BYTES_AN_ITEM = 400  # of Python's objects for one item of a cell


class _Header(NamedTuple):
    name: str
    kind: int
    is_complex: bool
    shape: tuple[int, ...]
    fields: tuple[str, ...]


def is_mat4(head: bytes) -> bool:
    return _v4_header(head) is not None


def scan_mat4(path: Path) -> dict[str, Any]:
    variables: dict[str, Any] = {}
    with open(path, "rb") as file:
        while (start := file.tell()) < (end := path.stat().st_size):
            if (header := _v4_header(file.read(20))) is None:
                raise ValueError(f"no variable starts at byte {start}")
            code, rows, columns, is_complex, name_bytes = header
            name = file.read(name_bytes).strip(b"\0").decode("latin1")
            item_bytes = _V4_ITEM_BYTES[code // 10 % 10] * (1 + is_complex)
            if file.seek(rows * columns * item_bytes, io.SEEK_CUR) > end:
                raise ValueError(f"it ends within {name}")
            load = partial(_load, path, b"", start, file.tell(), name)
            if code % 10 == _V4_SPARSE:  # its shape is stored after its values
                variables[name] = Closed("sparse", (), 2 * (file.tell() - start), load)
            else:
                stored = _numeric((rows, columns), "f8", bool(is_complex), load)
                variables[name] = Text(rows * columns, load) if code % 10 == _V4_TEXT else stored
    return variables


def scan_mat5(path: Path) -> dict[str, Any]:
    variables = {}
    with open(path, "rb") as file:
        head = file.read(_FILE_HEADER_BYTES)
        order = {b"IM": "<", b"MI": ">"}[head[-2:]]
        while (start := file.tell()) < (end := path.stat().st_size):
            kind, length = struct.unpack(f"{order}II", file.read(_TAG_BYTES))
            if (stop := file.tell() + length) > end or not length:
                raise ValueError("it ends within a variable")
            peeked = file.read(min(length, _PEEKED_BYTES))
            file.seek(stop)
            try:
                if kind == _COMPRESSED:
                    peeked = zlib.decompressobj().decompress(peeked, _PEEKED_BYTES)
                    (length,) = struct.unpack_from(f"{order}I", peeked, 4)
                    peeked = peeked[_TAG_BYTES:]
                header = _v5_header(io.BytesIO(peeked), order)
            except (zlib.error, struct.error, ValueError):
                note(f"{path}: the variable at byte {start} is damaged, and is left out.")
                continue
            if header.name and not header.name.startswith("__"):
                load = partial(_load, path, head, start, stop, header.name)
                variables[header.name] = _v5_variable(header, length, load)
    return variables


def _v4_header(head: bytes) -> tuple[int, ...] | None:
    for order, machine in (("<", 0), (">", 1)) if len(head) >= 20 else ():
        code, rows, columns, is_complex, name_bytes = header = struct.unpack(
            f"{order}5i", head[:20]
        )
        known = code // 100 == 10 * machine and code // 10 % 10 < 6 and code % 10 < 3
        if known and min(rows, columns) >= 0 and is_complex in (0, 1) and 0 < name_bytes < 256:
            return header
    return None


def _v5_header(stream: io.BytesIO, order: str, depth: int = 0) -> _Header:
    def element() -> bytes:
        (word,) = struct.unpack(f"{order}I", stream.read(4))
        if word >> 16:  # up to four bytes share the tag
            return stream.read(4)[: word >> 16]
        (length,) = struct.unpack(f"{order}I", stream.read(4))
        return stream.read(length + -length % 8)[:length]

    (flags,) = struct.unpack_from(f"{order}I", element())
    kind = flags & 0xFF
    shape = () if kind == _OPAQUE else tuple(np.frombuffer(element(), f"{order}u4").tolist())
    name, fields = element().decode("latin1"), tuple[str, ...]()
    if kind == _STRUCT:
        (width,), names = struct.unpack(f"{order}i", element()), element()
        padded = (names[at : at + width] for at in range(0, len(names), width or 1))
        fields = tuple(each.partition(b"\0")[0].decode("latin1") for each in padded)
    elif kind == _CELL and all(shape) and not depth and any(stream.read(_TAG_BYTES)[4:]):
        fields = _v5_header(stream, order, depth + 1).fields  # a cell of structs
    return _Header(name, kind, bool(flags & _COMPLEX_FLAG), shape, fields)


def _v5_variable(header: _Header, length: int, load: Callable[[], Any]) -> Any:
    if header.kind in _DTYPES:
        return _numeric(header.shape, _DTYPES[header.kind], header.is_complex, load)
    if header.kind in (_CELL, _STRUCT):
        items = math.prod(header.shape) * max(len(header.fields), 1)
        description = f"{shape_text(header.shape)} {'cell' if header.kind == _CELL else 'struct'}"
        return Closed(description, header.fields, 2 * length + _BYTES_AN_ITEM * items, load)
    return Text(math.prod(header.shape), load) if header.kind == _CHAR else "a MATLAB object"


def _numeric(
    shape: tuple[int, ...], dtype: str, is_complex: bool, load: Callable[[], Any]
) -> Stored:
    def read() -> np.ndarray:
        value = load()
        return np.asarray(value.read() if isinstance(value, Stored) else value)

    return Stored(shape, np.result_type(dtype, "c8") if is_complex else np.dtype(dtype), read)


def _load(path: Path, head: bytes, start: int, stop: int, name: str) -> Any:
    with open(path, "rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("error", "Unreadable variable")
        file.seek(start)
        return _converted(scipy.io.loadmat(io.BytesIO(head + file.read(stop - start)))[name])


def _converted(value: Any) -> Any:
    if scipy.sparse.issparse(value):
        return Stored(value.shape, value.dtype, value.toarray)
    if type(value) is not np.ndarray:
        return "a MATLAB object"
    if names := value.dtype.names:
        structs = Cell.of(value, lambda x: {name: _converted(x[name]) for name in names}, "()")
        return structs.items.item() if value.size == 1 else structs
    return Cell.of(value, _converted, "{}") if value.dtype == object else value
