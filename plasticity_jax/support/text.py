"""Turn a user's file into text. Every reader of a text format starts here."""

import os
from pathlib import Path

from plasticity_jax.support.errors import InputError
from plasticity_jax.support.memory import require_room

ADVICE = "Split the file, or save only the part that you need."
"""The way out, where a file is too large for the memory."""

_GROWTH = 4  # Bytes of memory for each byte of a file, before it is parsed.

# A table has too few letters to tell a hundred code pages apart, so only these are offered.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "cp932", "gb2312"]


def read_text(path: str | os.PathLike[str]) -> str:
    """Return a text file's content, with plain line ends.

    The file may be in UTF-8, UTF-16, UTF-32, Windows-1252, Shift-JIS or GB2312 (everyday GBK).

    Raises:
        InputError: The file cannot be read, or is not text.
    """
    path = Path(path).expanduser()
    return decode(read_bytes(path), str(path))


def read_bytes(path: Path) -> bytes:
    """Return the content of a file or a pipe, if there is the memory for it."""
    try:
        with path.open("rb") as file:
            size, parts = os.fstat(file.fileno()).st_size, []
            while True:  # A pipe does not tell its size, so count as it arrives.
                require_room(_GROWTH * max(size, 2**24 * len(parts[1:])), f"Reading {path}", ADVICE)
                parts.append(file.read(2**24))
                if not parts[-1]:
                    return b"".join(parts)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def decode(data: bytes, source: str) -> str:
    """Return bytes as `read_text` would. `source` names them in an error."""
    from charset_normalizer import from_bytes

    # Numbers and symbols are "mess" by the standard of prose, hence the high threshold.
    readings = from_bytes(data, cp_isolation=_ENCODINGS, threshold=3.5)
    if not readings:
        raise InputError(f"{source} is not a text file. Save it as UTF-8 text, or as xlsx.")
    # Ties are common. Valid UTF-8 is no accident, and a lone byte is Windows' µ or ±, not a kana.
    best = min(
        readings,
        key=lambda x: (x.encoding != "utf_8", x.encoding == "cp932" and not x.multi_byte_usage),
    )
    return str(best).replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
