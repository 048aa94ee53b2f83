"""Report the progress of a long fit, and keep its work if it is cut short."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

_EVERY = 5.0  # s


@contextlib.contextmanager
def carrying(name: str, work: Callable[[], object]) -> Iterator[None]:
    """Give any error or Ctrl-C an attribute with the work so far: None, if there is none."""
    try:
        yield
    except BaseException as error:
        setattr(error, name, done := work())
        if done is not None:
            error.add_note(f"This exception's `{name}` is the {name} so far.")
        raise


class Progress:
    """Writes a line to standard error at most every 5 s. A short fit writes nothing."""

    def __init__(self, name: str = "", show: bool = False) -> None:
        self.name, self.show, self.stage = name, show, ""
        self.began = self.shown = time.monotonic()

    def enter(self, stage: str) -> None:
        """Begin a stage of the fit."""
        self.stage = stage
        self.note("")

    def note(self, detail: str) -> None:
        """Say where the present stage stands, unless the last line was written a moment ago."""
        now = time.monotonic()
        if self.show and now - self.shown >= _EVERY:
            self.shown, text = now, ", ".join(filter(None, (self.stage, detail)))
            print(f"{self.name}: {text} ({now - self.began:.0f} s)", file=sys.stderr, flush=True)
