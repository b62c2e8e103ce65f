"""Read the numeric variables of a MATLAB file.

They are named alike in every version of the format: ``R.2`` in a cell, ``shots.2.R`` in a struct array.
"""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
import scipy.io
from numpy.typing import NDArray

from ..._compat import load_matlab, matlab_fields
from ...errors import FormatError
from ...io.files import MAX_FILE_BYTES, check_size

_DEEPEST, _MOST = 16, 500_000
_HEADER, _COMPRESSED = 128, 15


def read_variables(path: Path) -> dict[str, NDArray]:
    """Read the numeric arrays of at most two dimensions, by name. Text, objects and videos are skipped."""
    check_size(path)
    try:
        found = dict(_version_7(path) if h5py.is_hdf5(path) else _version_5(path))
    except FormatError:
        raise
    except Exception as error:  # a damaged file fails in any number of ways
        raise FormatError(f"{path} is not a readable MATLAB file ({error}).") from error
    return {name.lstrip("."): x for name, x in found.items() if x.ndim <= 2}


def _unpacked_size(data: bytes) -> int:
    """The decompressed size in bytes of a version 5 MAT-file, counted only until it passes ``MAX_FILE_BYTES``.

    The data must be decompressed, since the headers do not tell what a struct or a cell holds.
    """
    order, at, total = "<" if data[126:128] == b"IM" else ">", _HEADER, 0
    while data[126:128] in (b"IM", b"MI") and at + 8 <= len(data) and total <= MAX_FILE_BYTES:
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind == _COMPRESSED:
            total += len(zlib.decompressobj().decompress(data[at + 8 : at + 8 + size], MAX_FILE_BYTES + 2**20))
        at, total = at + 8 + size, total + size * (kind != _COMPRESSED)
    return total


def _version_5(path: Path) -> Iterator[tuple[str, NDArray]]:
    def flatten(name: str, value: object) -> Iterator[tuple[str, NDArray]]:
        if isinstance(value, scipy.io.matlab.mat_struct):
            for key in matlab_fields(value):
                yield from flatten(f"{name}.{key}", getattr(value, key))
        elif type(value) is np.ndarray and value.dtype == object:
            for i, item in enumerate(value.flatten("F"), 1):
                yield from flatten(f"{name}.{i}" if value.size > 1 else name, item)
        elif (array := np.asarray(value)).dtype.kind in "fiu":
            yield name, np.squeeze(array)

    check_size(path, _unpacked_size(path.read_bytes()))
    content = load_matlab(path)
    for name in (name for name in content if not name.startswith("__")):
        yield from flatten(name, content[name])


def _version_7(path: Path) -> Iterator[tuple[str, NDArray]]:
    """Yield the named arrays of a version 7.3 (HDF5) MAT-file.

    It follows no link out of the file, and reads only what could be a record.
    """
    num_bytes = count = 0

    def flatten(name: str, item: h5py.HLObject, depth: int) -> Iterator[tuple[str, NDArray]]:
        nonlocal num_bytes, count
        if depth > _DEEPEST or (count := count + 1) > _MOST:
            raise FormatError(f"{path} has cells or structs that contain themselves, or too many to read.")
        kind = item.attrs.get("MATLAB_class", b"")
        if "MATLAB_object_decode" in item.attrs or "MATLAB_sparse" in item.attrs or kind in (b"char", "char"):
            return
        if isinstance(item, h5py.Group):
            for key in item:
                if not key.startswith("#") and isinstance(item.get(key, getlink=True), h5py.HardLink):
                    yield from flatten(f"{name}.{key}", item[key], depth + 1)
        elif "MATLAB_empty" in item.attrs:
            yield name, np.empty(0)
        elif isinstance(item, h5py.Dataset) and item.shape is not None and not (item.external or item.is_virtual):
            if item.dtype.kind in "fiu" and sum(n > 1 for n in item.shape) <= 2:
                check_size(path, num_bytes := num_bytes + item.nbytes)
                yield name, np.squeeze(item[()].T)
            elif h5py.check_ref_dtype(item.dtype):
                check_size(path, num_bytes := num_bytes + item.nbytes)
                # With no class of its own, it is one field of each struct in an array.
                owner, _, field = name.rpartition(".")
                start, end = (owner, f".{field}") if owner and not kind else (name, "")
                for i, ref in enumerate(np.ravel(item[()]), 1):
                    if ref:
                        yield from flatten(f"{start}.{i}{end}" if item.size > 1 else name, file[ref], depth + 1)

    with h5py.File(path, "r") as file:
        yield from flatten("", file, 0)
