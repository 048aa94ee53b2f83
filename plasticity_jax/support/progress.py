"""Show how far a job has got: a bar in a terminal or notebook, and plain lines in a log."""

import contextlib
import datetime
import html
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

Advance = Callable[[int], None]

_LOG_SECONDS = 30.0
_NOTEBOOK_SECONDS = 0.2


def progress_bar(
    label: str, total: int, done: int, show: bool | None, unit: str = "runs"
) -> contextlib.AbstractContextManager[Advance]:
    """Open a display, and give the function that adds what is finished to it.

    If `show` is `None`, there is a display only where a person is watching and no other bar is.
    """
    inside_another_bar = hasattr(sys.stderr, "rich_proxied_file")
    if show is False or (show is None and inside_another_bar):
        return contextlib.nullcontext(lambda count: None)
    if _in_notebook():
        return _notebook(label, total, done, unit)
    if sys.stderr is not None and sys.stderr.isatty() and not inside_another_bar:
        return _terminal(label, total, done, unit)
    return _log(label, total, done, unit) if show else contextlib.nullcontext(lambda count: None)


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextlib.contextmanager
def _terminal(label: str, total: int, done: int, unit: str) -> Iterator[Advance]:
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TextColumn(unit),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
    )
    console = Console(stderr=True)
    with progress.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total, completed=done)
        yield lambda count: bar.advance(task, count)


def _counter(
    label: str, total: int, done: int, unit: str, every: float, show: Callable[[int, str], Any]
) -> Advance:
    began = shown = time.monotonic()
    finished = done

    def advance(count: int) -> None:
        nonlocal finished, shown
        finished, now = finished + count, time.monotonic()
        if not count or finished == total or now - shown >= every:
            shown, text = now, f"{label}: {finished:,} of {total:,} {unit}"
            if done < finished < total:
                left = (now - began) * (total - finished) / (finished - done)
                text += f", {datetime.timedelta(seconds=round(left))} left"
            show(finished, text)

    advance(0)
    return advance


@contextlib.contextmanager
def _log(label: str, total: int, done: int, unit: str) -> Iterator[Advance]:
    yield _counter(
        label, total, done, unit, _LOG_SECONDS, lambda _, text: print(text, file=sys.stderr)
    )


@contextlib.contextmanager
def _notebook(label: str, total: int, done: int, unit: str) -> Iterator[Advance]:
    # Plain HTML, so that the bar needs no widget extension.
    from IPython.display import DisplayHandle

    handle, opened = DisplayHandle(), False

    def show(finished: int, text: str) -> None:
        nonlocal opened
        bar = f'<progress value="{finished}" max="{total}"></progress> {html.escape(text)}'
        draw, opened = handle.update if opened else handle.display, True
        draw({"text/html": bar, "text/plain": text}, raw=True)

    yield _counter(label, total, done, unit, _NOTEBOOK_SECONDS, show)
