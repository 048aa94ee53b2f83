"""NetCDF files that are put together in memory, and checked as a whole before HDF5 reads them.

The policy is that HDF5 meets neither a full disk nor a damaged byte, since it crashes the process
on the first and can loop for ever on the second. So a line with the SHA-256 of the file follows the
HDF5 data, where other readers ignore it. HDF5's own `fletcher32` is no substitute: it covers only
arrays of numbers, so damaged labels and attributes would be read as if they were right.
"""

import io
from pathlib import Path

import xarray as xr

from plasticity_jax.support.errors import InputError
from plasticity_jax.support.hashing import digest
from plasticity_jax.support.memory import require_room

_MARK = b"\nplasticity_jax sha256 "
_CHECKSUM_BYTES = len(_MARK) + 64


def write(file: Path, dataset: xr.Dataset) -> None:
    """Write a dataset and its checksum."""
    advice = "Save it in parts, or as a .csv file."
    require_room(dataset.nbytes, "Putting the NetCDF file together", advice)
    image = io.BytesIO()
    try:
        dataset.to_netcdf(image, engine="h5netcdf")  # pyright: ignore[reportCallIssue, reportArgumentType]
    except ValueError as error:
        raise InputError(f"NetCDF cannot hold this result: {error}. A .csv file can.") from None
    with file.open("wb") as stream:
        stream.write(image.getbuffer())
        stream.write(_MARK + digest(image.getbuffer()).encode())


def read(file: Path) -> xr.Dataset:
    """Read a whole dataset, unless it is damaged or cannot fit in memory."""
    advice = "Read parts of it with xarray.open_dataset."
    try:
        require_room(file.stat().st_size, str(file), advice)
        intact = _intact(file.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}.") from None
    if not intact:
        raise InputError(
            f"{file} is damaged, or was edited after it was saved: its checksum does not match. "
            "xarray.open_dataset reads it without that check."
        )
    try:
        with xr.open_dataset(file, engine="h5netcdf", decode_timedelta=False) as dataset:
            require_room(dataset.nbytes, str(file), advice)
            return dataset.load()
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Broken bytes raise errors of many kinds.
        raise InputError(f"{file} is damaged, or is not a NetCDF file: {error}") from None


def _intact(data: bytes) -> bool:
    """Whether the checksum is right, or the file never had one."""
    length = max(len(data) - _CHECKSUM_BYTES, 1)
    # HDF5 notes its own length at the start. So a checksum is missed even if it was overwritten.
    expected = data[length:].startswith(_MARK) or length.to_bytes(8, "little") in data[24:52]
    return not expected or data[length:] == _MARK + digest(memoryview(data)[:length]).encode()
