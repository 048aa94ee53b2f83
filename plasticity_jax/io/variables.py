"""Make tables of the named variables in MATLAB's and NumPy's files.

Both of MATLAB's formats are first brought to one shape. A struct becomes a dict, a cell array a
list in MATLAB's own order (down the columns), and a struct array a dict with a tuple for each
field. The order of variables in such a file means nothing, so only their names relate them.
"""

import io
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from plasticity_jax.io.schema import clean
from plasticity_jax.io.table import Known, Table, frame_of
from plasticity_jax.support.errors import InputError, warn
from plasticity_jax.support.memory import require_room
from plasticity_jax.support.text import ADVICE

Struct = dict[str, object]
_VALUE_BYTES = 32  # For each number, with the copies made on the way to a table.


def natural(name: str) -> list[str | int]:
    """A key that sorts `sweep_2` before `sweep_10`."""
    return [int(x) if x.isdecimal() else x for x in re.split(r"(\d+)", name)]


def matlab_5(data: bytes, source: str) -> Struct:
    """Return the variables of a MATLAB file up to version 7.2."""
    from scipy.io import loadmat, whosmat

    def plain(value: object) -> object:
        if type(value) is not np.ndarray:  # A sparse matrix, an object or a function.
            return None
        if value.dtype.names:
            fields = {k: tuple(map(plain, value[k].ravel("F"))) for k in value.dtype.names}
            return {k: x[0] if value.size == 1 else x for k, x in fields.items()}
        if value.dtype.kind == "U":
            return list(map(str, value)) if value.size > 1 else "".join(value)
        return list(map(plain, value.ravel("F"))) if value.dtype == object else value

    size = sum(math.prod(x[1]) for x in whosmat(io.BytesIO(data)) if x[2] != "sparse")
    require_room(_VALUE_BYTES * size, f"Reading {source}", ADVICE)
    return {k: plain(x) for k, x in loadmat(io.BytesIO(data)).items() if not k.startswith("__")}


def matlab_7_3(data: bytes, source: str) -> Struct:
    """Return the variables of a MATLAB 7.3 file, which is HDF5 behind a MATLAB header."""
    import h5py

    total = 0

    def plain(node: Any) -> Any:
        nonlocal total
        kind = np.bytes_(node.attrs.get("MATLAB_class", b"")).decode()
        if isinstance(node, h5py.Group):
            # Links, which could lead to other files, are not followed.
            names = [x for x in node if isinstance(node.get(x, getlink=True), h5py.HardLink)]
            fields = (x for x in sorted(map(str, names), key=natural) if x[0] != "#")
            return {x: plain(node[x]) for x in fields} if kind in ("struct", "") else None
        if node.attrs.get("MATLAB_empty"):
            return np.empty(0)
        if "MATLAB_object_decode" in node.attrs or node.external or node.is_virtual:
            return None
        total += _VALUE_BYTES * node.size + 4000
        require_room(total, f"Reading {source}", ADVICE)
        values = np.asarray(node[()])  # Its axes are MATLAB's in reverse.
        if h5py.check_ref_dtype(node.dtype):
            return (list if kind == "cell" else tuple)(plain(file[x]) for x in values.flat)
        if kind == "char":
            rows = ["".join(map(chr, row)) for row in np.atleast_2d(values.T)]
            return rows if len(rows) > 1 else rows[0]
        return None if values.dtype.names else values.T

    with h5py.File(io.BytesIO(data), "r") as file:
        return plain(file)


def structs(variables: Mapping[str, object], known: Known, path: str = "") -> dict[str, Struct]:
    """Return what could be the table, by name: each struct, with the variables outside it.

    A file with `t`, `cell1.v` and `cell2.v` gives `cell1` and `cell2`, each with `t` and `v`. A
    struct with no known name in it holds settings, unless no name is known anywhere.
    """

    def has_known(struct: Mapping[str, object]) -> bool:
        return any(has_known(x) if isinstance(x, dict) else known(k) for k, x in struct.items())

    inner = {k: x for k, x in variables.items() if isinstance(x, dict)}
    for name, cells in variables.items():  # A cell array of structs, or a struct array's structs.
        if isinstance(cells, list | tuple):
            inner |= {f"{name}_{k}": x for k, x in enumerate(cells, 1) if isinstance(x, dict)}
    outer = {k: x for k, x in variables.items() if not has_structs(x)}
    if has_known(variables) or any(map(has_known, inner.values())):
        inner = {k: x for k, x in inner.items() if has_known(x)}
    found = {
        name: outer | fields
        for field, struct in inner.items()
        for name, fields in structs(struct, known, f"{path}.{field}".lstrip(".")).items()
    }
    return found or {path: outer}


def has_structs(value: object) -> bool:
    """Whether a variable is a struct, or holds some."""
    return isinstance(value, dict) or (isinstance(value, list | tuple) and dict in map(type, value))


def _columns(
    name: str, value: object, longest: int, known: Known
) -> Iterator[tuple[str, np.ndarray | list[str] | None]]:
    """Yield the columns of one variable. What cannot be read is yielded as None."""
    if isinstance(value, list | tuple):
        single = all(isinstance(x, np.ndarray) and x.size < 2 for x in value)
        texts = any(isinstance(x, str) for x in value)
        # Labels, the spikes of each condition, and a number for each struct are one column.
        if texts or getattr(known(name), "lists", False) or (single and isinstance(value, tuple)):
            yield name, [clean(";".join(map(str, np.ravel(x)))) for x in value]
        else:
            for number, cell in enumerate(value, start=1):
                yield from _columns(f"{name}_{number}", cell, longest, known)
    elif isinstance(value, np.ndarray) and value.dtype.names and value.ndim == 1:
        for field in value.dtype.names:
            yield from _columns(field, value[field], longest, known)
    elif isinstance(value, np.ndarray) and value.dtype.kind == "U" and value.ndim == 1:
        yield name, list(map(clean, value.tolist()))
    elif not isinstance(value, np.ndarray) or value.dtype.kind not in "iuf" or value.ndim > 2:
        yield name, None
    elif value.ndim < 2 or 1 in value.shape or not value.size:
        yield name, value.ravel().astype(float)
    else:  # A matrix gives columns as long as the longest vector, or else as its longer side.
        fitting = [size == longest for size in value.shape]
        by_row = fitting[1] if sum(fitting) == 1 else len(value) < value.shape[1]
        for number, vector in enumerate(value if by_row else value.T):
            yield name and f"{number} {name}", vector.astype(float)


def as_table(variables: Struct, source: str, known: Known) -> Table:
    """Make each vector a column. Shorter ones are padded with blanks."""
    arrays = (x for x in variables.values() if isinstance(x, np.ndarray))
    longest = max((x.size for x in arrays if x.size in x.shape), default=0)
    found = [
        column
        for name, value in variables.items()
        if not (isinstance(value, np.ndarray) and value.shape == () and longest)  # A setting.
        for column in _columns(re.sub(r"^arr_\d+$", "", name), value, longest, known)
    ]
    columns = [(name, x) for name, x in found if x is not None]
    if found and not columns:
        raise InputError(f"{source} holds no vector or matrix of real numbers.")
    length = max((len(x) for _, x in columns), default=0)
    if left := [name for name, x in found if x is None]:
        names = ", ".join(map(repr, left[:20]))
        warn(f"{source}: ignored {names}. Only vectors and matrices of real numbers are read.")
    what = f"{source}, with {len(columns)} columns of {length} values,"
    require_room(16 * length * len(columns), what, ADVICE)
    padded = (
        x + [""] * (length - len(x))
        if isinstance(x, list)
        else np.append(x, np.full(length - len(x), np.nan))
        for _, x in columns
    )
    header = tuple(name for name, _ in columns)
    return Table(source, header, frame_of(padded, range(length)), "index", ".")
