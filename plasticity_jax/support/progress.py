"""Say how far a job has got, and keep what it has done if it is cut short.

There is one line of text, such as `song: 40 of 64 runs, 0:00:12 left`, and three places for it: a
bar of rich's in a terminal, a bar of plain HTML in a notebook, and a line now and then in a log.
"""

import contextlib
import datetime
import html
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Protocol

from plasticity_jax.support.errors import InputError

_LOG_SECONDS = 30.0
_BAR_SECONDS = 0.2

_Draw = Callable[[int, str], object]
"""Shows the count of what is finished, and the line of text."""


class Advance(Protocol):
    """Adds `count` to what is finished. A `note` says what is going on. Any thread may call it."""

    def __call__(self, count: int, note: str = "", /) -> None: ...


@contextlib.contextmanager
def progress_bar(
    label: str,
    total: int | None,
    done: int,
    show: bool | None,
    unit: str = "runs",
    *,
    after: float = 0.0,
    every: float = _LOG_SECONDS,
) -> Iterator[Advance]:
    """Open a display, and give the function that adds what is finished to it.

    Args:
        total: How many `unit` the job has, or None if that is not known.
        done: How many of them were finished before, as when a job is resumed.
        show: If None, there is a display only where a person is watching and no other bar is.
        after: A job that is over within so many seconds shows nothing.
        every: The seconds between two lines of a log.
    """
    display, began, lock = _display(show), time.monotonic(), threading.Lock()
    finished, due, draw = done, began + after, None

    def advance(count: int, note: str = "") -> None:
        nonlocal finished, due, draw
        with lock:
            finished, now = finished + count, time.monotonic()
            if display is None or (now < due and finished != total):
                return
            parts = [] if total is None else [f"{finished:,} of {total:,} {unit}"]
            if total is not None and done < finished < total:
                left = (now - began) * (total - finished) / (finished - done)
                parts.append(f"{datetime.timedelta(seconds=round(left))} left")
            due = now + (every if display is _log else _BAR_SECONDS)
            draw = draw or stack.enter_context(display(total))
            draw(finished, f"{label}: {', '.join(filter(None, [*parts, note]))}")

    with contextlib.ExitStack() as stack:
        advance(0)
        yield advance


def _display(
    show: bool | None,
) -> Callable[[int | None], contextlib.AbstractContextManager[_Draw]] | None:
    """Choose the place for the progress, or none."""
    inside_another_bar = hasattr(sys.stderr, "rich_proxied_file")
    if show is False or (show is None and inside_another_bar):
        return None
    if (ipython := sys.modules.get("IPython")) and hasattr(ipython.get_ipython(), "kernel"):
        return _notebook
    if sys.stderr is not None and sys.stderr.isatty() and not inside_another_bar:
        return _terminal
    return _log if show else None


@contextlib.contextmanager
def _terminal(total: int | None) -> Iterator[_Draw]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = BarColumn(20), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("", total=total)
        yield lambda finished, text: bar.update(task, completed=finished, description=text)


@contextlib.contextmanager
def _log(total: int | None) -> Iterator[_Draw]:
    yield lambda _, text: print(text, file=sys.stderr, flush=True)


@contextlib.contextmanager
def _notebook(total: int | None) -> Iterator[_Draw]:
    # Plain HTML, since rich's bar needs a widget extension in a notebook.
    from IPython.display import DisplayHandle

    handle, opened = DisplayHandle(), False

    def show(finished: int, text: str) -> None:
        nonlocal opened
        bar = "" if total is None else f'<progress value="{finished}" max="{total}"></progress> '
        draw, opened = handle.update if opened else handle.display, True
        draw({"text/html": bar + html.escape(text), "text/plain": text}, raw=True)

    yield show


@contextlib.contextmanager
def carrying(**work: Callable[[], object]) -> Iterator[None]:
    """Give an error or a Ctrl-C the work that was done before it, as attributes of these names.

    Each function gathers one attribute, and returns None if nothing was done yet.
    """
    try:
        yield
    except BaseException as error:
        for name, gather in work.items():
            vars(error)[name] = None
            with contextlib.suppress(InputError, MemoryError):  # The first error says more.
                vars(error)[name] = gather()
            if vars(error)[name] is not None:
                error.add_note(f"This exception's `{name}` holds the work done so far.")
        raise
