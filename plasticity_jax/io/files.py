"""Open a user's file as a table. Its content decides how it is read. Nothing is ever unpickled."""

import contextlib
import glob
import io
import os
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from plasticity_jax.io import delimited, variables, workbooks
from plasticity_jax.io.table import Known, Table, marks
from plasticity_jax.support.errors import InputError, unknown, warn
from plasticity_jax.support.memory import require_room
from plasticity_jax.support.text import ADVICE, decode, read_bytes

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
"""One file, a pattern such as `spikes-*.dat`, or several files."""

_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    b"\x89HDF": "an HDF5 or NWB file, which read_voltage and read_spikes take",
    b"ABF": "an ABF file, which read_voltage takes",
    b"\x1f\x8b": "a compressed file",
    b"\x80\x04": "a pickle",
    b"\x80\x05": "a pickle",
    b"%PDF": "a PDF file",
}


def read_table(
    path: str | Path,
    *,
    known: Known = lambda name: False,
    sheet: str | None = None,
    decimal: str | None = None,
) -> Table:
    """Read a file's table, working out its format, encoding, separator and decimal mark.

    Titles, comments, blank rows and repeats of the header are left out. A row of units under the
    header joins it, as in `lag (ms)`. An empty file gives a table with no rows.

    Args:
        path: A text, xlsx, NumPy or MATLAB file.
        known: Says whether a cell is a column name that the caller expects. It tells the header
            from titles and metadata, and the sheet with the data from the others.
        sheet: The sheet of a workbook, or the struct of a MATLAB file, if several hold data.
        decimal: The decimal mark, `.` or `,`, for a file that leaves it in doubt.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', got {decimal!r}.")
    data, source = read_bytes(path := _as_path(path)), str(path)
    for start, form in _FOREIGN.items():
        if data.startswith(start):
            raise InputError(f"{source} is {form}. Save the table as CSV or xlsx.")
    if data.startswith(b"\x93NUMPY"):
        with parsing(source, "a NumPy file"):
            found = {"": np.load(io.BytesIO(data), allow_pickle=False)}
    elif data.startswith(b"MATLAB 7.3"):
        with parsing(source, "a MATLAB 7.3 file"):
            found = variables.matlab_7_3(data, source)
    elif data.startswith(b"MATLAB 5"):
        with parsing(source, "a MATLAB file"):
            found = variables.matlab_5(data, source)
    elif data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with parsing(source, "an xlsx or npz file"), zipfile.ZipFile(io.BytesIO(data)) as archive:
            arrays = all(name.endswith(".npy") for name in archive.namelist())
            size = sum(x.file_size for x in archive.infolist() if "/media/" not in x.filename)
            require_room((4 if arrays else 12) * size, f"Unpacking {source}", ADVICE)
            found = dict(np.load(io.BytesIO(data))) if arrays else workbooks.sheets(data)
        if not arrays:
            return _from_workbook(found, source, known, sheet)
    else:
        return delimited.from_text(decode(data, source), source, known, decimal)
    parts = variables.structs(found, known)
    counts = {name: sum(bool(known(x)) for x in fields) for name, fields in parts.items()}
    name = _choose(source, "struct", parts, counts, sheet if "" not in parts else None)
    source += f", struct {name!r}" * (len(parts) > 1)
    return variables.as_table(parts[name], source, known)


def _from_workbook(
    sheets: dict[str, workbooks.Sheet], source: str, known: Known, wanted: str | None
) -> Table:
    """Read the sheet with the data. Hidden sheets and those without numbers are a last resort."""
    heads = {name: delimited.find_head(own.rows, known) for name, own in sheets.items()}
    filled = [k for k in sheets if any(marks(x) for _, cells in heads[k].body for x in cells)]
    among = [name for name in filled if not sheets[name].hidden] or filled or list(sheets)[:1]
    counts = {name: sum(bool(known(x)) for x in heads[name].names) for name in among}
    name = _choose(source, "sheet", sheets, counts, wanted)
    source = f"{source}, sheet {name!r}"
    if sheets[name].hides_rows:
        warn(f"{source}: some rows are hidden or filtered out in Excel. They were read too.")
    return delimited.from_rows(sheets[name].rows, source, known)


def _choose(
    source: str, kind: str, names: Iterable[str], counts: dict[str, int], wanted: str | None
) -> str:
    """Return the sheet or struct that is `wanted`, or else the only one that could be the table.

    `counts` has the number of known names in each. One with half as many as another, or fewer,
    is taken for notes.
    """
    if wanted is not None:
        if wanted not in names:
            raise unknown(kind, wanted, names)
        return wanted
    most = max(counts.values(), default=0)
    rivals = [name for name, count in counts.items() if 2 * count > most or not most]
    if len(rivals) != 1:
        raise InputError(
            f"{source} has {len(rivals)} {kind}s of data: {', '.join(map(repr, rivals[:20]))}. "
            "Choose one with sheet= (--sheet)."
        )
    return rivals[0]


@contextlib.contextmanager
def parsing(source: str, form: str) -> Iterator[None]:
    """Turn whatever another library raises on a damaged file into an `InputError`."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        cause = str(error).rstrip(".")[:200] or type(error).__name__
        if "pickle" in cause:
            cause = "it holds pickled objects, which are unsafe to load. Save plain arrays"
        raise InputError(f"Cannot read {source} as {form}: {cause}.") from None


def _as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, got {repr(path)[:80]}.")
    return Path(os.path.expanduser(path))


def as_paths(paths: Paths) -> list[Path]:
    """Return the files that a path, a pattern or a list stands for."""
    if isinstance(paths, str | bytes | os.PathLike | io.IOBase) or not isinstance(paths, Iterable):
        path = _as_path(paths)
        matches = [] if os.path.exists(path) or "*" not in str(path) else glob.glob(str(path))
        return sorted(map(Path, matches)) or [path]
    found = [_as_path(path) for path in paths]
    if not found:
        raise InputError("The list of files is empty.")
    real = list(map(os.path.realpath, found))
    if len(set(real)) < len(real):
        raise InputError(f"{max(real, key=real.count)} is in the list of files twice.")
    return found


def warn_of_other_threads(paths: Sequence[object]) -> None:
    """Say so if NEST wrote more files for a recorder than the one that is read."""
    if len(paths) > 1 or not isinstance(path := paths[0], Path):
        return
    if name := re.fullmatch(r"(.+-\d+-)\d+(\.dat|\.gdf)", path.name):
        count = len(list(path.parent.glob(f"{glob.escape(name[1])}*{name[2]}")))
        if count > 1:
            warn(
                f"{path} is one of {count} files, and NEST writes one for each thread. To read "
                f"all neurons, pass them as a list, or as the pattern '{name[1]}*{name[2]}'."
            )
