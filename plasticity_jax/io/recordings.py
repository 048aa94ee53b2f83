"""Read ABF, NWB and the other formats of acquisition programs, and Neo's objects.

These state the meaning and unit of each channel, so they need no schema. Neo reads all but NWB,
for which its reader drops a series' offset and refuses the conversion factors of most amplifiers.

Neo calls a file's content a `Block`, and each sweep in it a `Segment`, which has signals and spike
trains. Neo is an optional extra, so its objects are known by their attributes, without importing
it.
"""

import collections
import contextlib
import importlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeGuard

import numpy as np

from plasticity_jax.io import files
from plasticity_jax.io.variables import natural
from plasticity_jax.support import units
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.memory import require_room
from plasticity_jax.support.text import ADVICE

if TYPE_CHECKING:
    from neo import AnalogSignal
    from neo.core.baseneo import BaseNeo

Recording: TypeAlias = "files.Paths | BaseNeo"
"""Files, or a `Block`, `Segment`, signal or `SpikeTrain` of Neo."""

Item: TypeAlias = "Path | BaseNeo | list[BaseNeo]"
"""One part of a recording. A list is of spike trains, one for each sender."""

# What `files` reads, though its first bytes may hold zeros. It refuses a pickle by name.
_OUR_STARTS = (b"\x93NUMPY", b"MATLAB", b"PK", b"\xff\xfe", b"\xfe\xff", b"\x80\x04", b"\x80\x05")
_OUR_SUFFIXES = ("", ".txt", ".csv", ".tsv", ".dat", ".gdf", ".atf", ".xls", ".gz", ".pdf")
# These readers of Neo's would unpickle, invent data, or guess at the layout of raw bytes.
_BARRED = ("Pickle", "Example", "RawBinary", "Ascii", "NeoMatlab", "Phy")


class Channel(NamedTuple):
    """One sweep of one channel: times in ms, and values in the `unit` that the file states.

    `signal` is the name that the sweeps of a channel share, and `start` the time of the first
    sample on the recording's clock. Not every file gives them.
    """

    name: str
    times: np.ndarray
    values: np.ndarray
    unit: str
    signal: str = ""
    start: float = np.nan


def _is_neo(item: object) -> bool:
    return any(kind.__module__.startswith("neo.") for kind in type(item).__mro__)


def items(recording: Any) -> Sequence[Item]:
    """Return the paths or the Neo objects that make up a recording."""
    if _is_neo(recording) and hasattr(recording, "annotations"):
        return [recording]
    parts = list(recording) if isinstance(recording, list | tuple) or _is_neo(recording) else []
    if not parts or not all(map(_is_neo, parts)):
        return files.as_paths(recording)
    if len(parts) > 1 and all(hasattr(x, "waveforms") for x in parts):
        return [parts]  # Each train is a sender of its own.
    return parts


def source_of(item: Item) -> str:
    """Name a file or an object for a message."""
    return str(item) if isinstance(item, Path) else "the Neo object"


def _start(path: Path) -> bytes:
    with contextlib.suppress(OSError), path.open("rb") as file:
        return file.read(2000)
    return b""


def is_table(item: Item) -> TypeGuard[Path]:
    """Whether `files` reads this. Neo gets its objects, folders, and other binary files."""
    if not isinstance(item, Path) or not item.is_file():
        return isinstance(item, Path) and not item.is_dir()
    start, suffix = _start(item), item.suffix.lower()
    foreign = b"\0" in start and not start.startswith(_OUR_STARTS) and suffix not in _OUR_SUFFIXES
    return not (foreign or start.startswith((b"ABF", b"\x89HDF")))


def _extra(module: str, path: Path) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{path} may be a recording that {module} reads. Install the extra: in a clone, "
            "pip install '.[recordings]'; or pip install neo pynwb."
        ) from None


def _readers(path: Path) -> list[type]:
    neo, found = _extra("neo", path), []
    with contextlib.suppress(ValueError):
        found = [neo.io.AxonIO] if _start(path)[:3] == b"ABF" else neo.io.list_candidate_ios(path)
    return [kind for kind in found if not kind.__name__.startswith(_BARRED)]


def _segments(item: Item) -> list[object]:
    """Return the sweeps of a file or an object. A lone signal or train is its own sweep."""
    if not isinstance(item, Path):
        return list(getattr(item, "segments", [item]))
    parts = [item] if item.is_file() else list(item.iterdir())
    require_room(12 * sum(x.stat().st_size for x in parts), f"Reading {item}", ADVICE)
    causes = []
    for kind in _readers(item):
        try:
            with files.parsing("it", kind.__name__):
                reader = kind(str(item), **(dict(mode="ro") if kind.__name__ == "NixIO" else {}))
                try:
                    return [x for block in reader.read(lazy=False) for x in block.segments]
                finally:
                    getattr(reader, "close", lambda: None)()
        except InputError as error:
            causes.append(str(error))
    raise InputError(f"Neo cannot read {item}. {' '.join(causes) or 'It has no reader for it.'}")


def _members(segment: object, *kinds: str) -> list[Any]:
    """Return a sweep's signals or trains, by the names of Neo's lists. Lazy ones are loaded."""
    own = segment if isinstance(segment, list) else [segment]
    if hasattr(segment, kinds[0]):
        own = [x for kind in kinds for x in getattr(segment, kind)]
    return [load() if (load := getattr(x, "load", None)) else x for x in own]


def _is_nwb(item: Item) -> TypeGuard[Path]:
    return isinstance(item, Path) and item.suffix.lower() == ".nwb"


@contextlib.contextmanager
def _nwb(path: Path) -> Iterator[Any]:
    opening = _extra("pynwb", path).NWBHDF5IO
    with files.parsing(str(path), "an NWB file"), opening(str(path), "r") as reader:
        yield reader.read()


def _nwb_channels(path: Path) -> list[Channel]:
    """Return the series under `acquisition`, in the order in which they were recorded."""
    found, total = [], 0
    with _nwb(path) as file:
        for name, series in file.acquisition.items():
            if not hasattr(series, "get_data_in_units"):
                found.append(Channel(name, np.zeros(1), np.empty(0), "no unit"))
                continue
            total += 32 * series.data.size
            require_room(total, f"Reading {path}", ADVICE)
            if not len(values := np.asarray(series.get_data_in_units(), float)):
                continue
            seconds = np.asarray(series.get_timestamps(), float)
            start, patched = 1e3 * seconds[0], hasattr(series, "electrode")
            for k, own in enumerate(values.reshape(len(values), -1).T, start=1):
                site = name if len(own) == values.size else f"{name}_{k}"
                signal = site if site != name else series.electrode.name if patched else ""
                found.append(Channel(site, 1e3 * seconds, own, series.unit, signal, start))
                if units.symbol(series.unit) not in (*units.like("mV"), *units.like("pA")):
                    break  # It is only named in a message, which need not list a movie's pixels.
    found.sort(key=lambda x: (x.times[0], natural(x.name)))
    # NWB keeps the session's clock. Series that follow each other are sweeps.
    ends = [x.times[[0, -1]] for x in found if units.symbol(x.unit) in units.like("mV")]
    several = bool(ends) and ends[-1][0] > min(end for _, end in ends)
    # A float that holds the time of day is exact only to about 1e-8 ms.
    return [x._replace(times=np.round(x.times - several * x.times[0], 6)) for x in found]


def channels(item: Item) -> list[Channel]:
    """Return every channel. If there are several sweeps, each starts at 0 ms."""
    if _is_nwb(item):
        return _nwb_channels(item)
    sweeps = [_members(x, "analogsignals", "irregularlysampledsignals") for x in _segments(item)]
    sweeps = [own for x in sweeps if (own := [signal for signal in x if np.ndim(signal) == 2])]
    timed = True
    if len(sweeps) == 1 and isinstance(item, Path) and _start(item)[:3] == b"ABF":
        # Neo finds sweeps by a list of their starts, which not every program writes.
        header = _extra("neo", item).rawio.axonrawio.parse_axon_soup(str(item))
        if header.get("protocol", header)["nOperationMode"] == 5:  # Episodes of equal length.
            size = len(sweeps[0][0]) // (count := max(int(header["lActualEpisodes"]), 1))
            sweeps = [[x[k * size : (k + 1) * size] for x in sweeps[0]] for k in range(count)]
            timed = count == 1
    found, several = [], len(sweeps) > 1
    for number, signals in enumerate(sweeps, start=1):
        seen = collections.Counter[str]()
        for signal in signals:
            times = units.in_unit(signal.times - several * signal.times[0], "ms")
            start = units.in_unit(signal.times[0], "ms") if timed else np.nan
            values, unit = np.asarray(signal.magnitude, float).T, signal.dimensionality.string
            for name, own in zip(_channel_names(signal), values, strict=True):
                seen[name] += 1
                shared = name + f"_{seen[name]}" * (seen[name] > 1)
                site = shared + f"_{number}" * several
                found.append(Channel(site, np.round(times, 6), own, unit, shared, start))
    return found


def _channel_names(signal: "AnalogSignal") -> list[str]:
    count, name = signal.shape[1], str(signal.name or "site")
    names = [str(x) for x in signal.array_annotations.get("channel_names", ())]
    if len(set(names)) == count and all(names):
        return names
    return [name] if count == 1 and signal.name else [f"{name}_{k + 1}" for k in range(count)]


def spikes(item: Item) -> tuple[np.ndarray | None, np.ndarray]:
    """Return senders and times in ms. A sender is a unit's id in NWB, or else a train's place."""
    if _is_nwb(item):
        with _nwb(item) as file:
            timed = "spike_times" in getattr(file.units, "colnames", ())
            table = file.units
            pairs = zip(table.id[:], table["spike_times"][:], strict=True) if timed else ()
            trains = [(k, units.convert(np.asarray(x, float), "s", "ms")) for k, x in pairs]
    else:
        sweeps = [_members(x, "spiketrains") for x in _segments(item)]
        sweeps = [own for x in sweeps if (own := [y for y in x if hasattr(y, "waveforms")])]
        trains = [(k, units.in_unit(x, "ms")) for own in sweeps for k, x in enumerate(own)]
        if len({units.in_unit(own[0].t_start, "ms") for own in sweeps}) < len(sweeps):
            raise InputError(
                f"{source_of(item)} has {len(sweeps)} sweeps on the same clock, whose spikes "
                "would mix. Pass one of Neo's segments."
            )
    if not trains:
        raise InputError(f"{source_of(item)} holds no spike trains. For traces, use read_voltage.")
    senders = np.concatenate([np.full(len(times), k) for k, times in trains])
    return None if hasattr(item, "waveforms") else senders, np.concatenate([x for _, x in trains])
