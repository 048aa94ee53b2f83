"""Run the papers' studies side by side, and report what they find.

The studies run on threads. Their figures are drawn on the main thread as each ends, since
Matplotlib is not safe on several. A study or a figure that crashes becomes a `Failure` in the
report, and the rest go on.
"""

import contextlib
import functools
import sys
import traceback
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from rich.console import Console

from plasticity_jax import registry
from plasticity_jax.claims.records import Figure, Findings, Paper, Settings, Study
from plasticity_jax.claims.report import Failure, Report, write_data, write_report
from plasticity_jax.plot import page
from plasticity_jax.support.atomic import write
from plasticity_jax.support.errors import InputError, unknown
from plasticity_jax.support.pool import default_threads, outcomes
from plasticity_jax.support.progress import carrying, progress_bar

_MOST_THREADS = 4  # Tracing holds the GIL, so more threads would only take more memory.


class StudyError(RuntimeError):
    """A study or a figure crashed. `report` holds what the others found, and has been written."""

    def __init__(self, report: Report) -> None:
        failures = "".join(f"\n  {failure}" for failure in report.failures)
        super().__init__(f"The report is incomplete, because these parts failed:{failures}")
        self.report = report


def reproduce(
    papers: str | Paper | Iterable[str | Paper] = (),
    *,
    quick: bool = False,
    extensions: bool = False,
    seed: int = 0,
    out: str | Path | None = "report",
    workers: int | None = None,
    quiet: bool = False,
) -> Report:
    """Check published models claim by claim. A claim that fails is a result, not an error.

    Args:
        papers: Names of bundled papers, or `Paper` records. None named means all.
        quick: Use fewer seeds. The verdicts are then provisional.
        extensions: Add the studies that go beyond the papers, and the long ones.
        seed: The first seed.
        out: The folder for `index.html`, `claims.json`, the figures and their data. With
            `None`, nothing is drawn or written.
        workers: How many studies run at once; by default one per core or accelerator, up to
            four. The results do not depend on it.
        quiet: Show neither the progress bar nor the table of verdicts.

    Returns:
        A `Report`, whose `claims` are the rows of `claims.json`.

    Raises:
        StudyError: At the end, if a study or a figure crashed.
        KeyboardInterrupt: After Ctrl-C. Its `report` holds the studies that had ended, or is None.
            It has been written to `out` or, if that held a report already, to `out/partial`.
    """
    settings = Settings(quick=quick, seed=seed, extensions=extensions)
    if workers is not None and workers < 1:
        raise InputError(f"workers must be at least 1, got {workers}.")
    chosen = _choose(papers)
    folder = None if out is None else page.output_folder(out)
    folders = {p.name: page.output_folder(folder / p.name) for p in chosen} if folder else {}
    jobs = [(p, study) for p in chosen for study in p.studies if extensions or not study.extension]

    ended: dict[int, Findings | BaseException] = {}
    images: dict[tuple[str, str], bytes] = {}
    broken_figures: list[Failure] = []

    def gather() -> Report:
        found: dict[str, list[Findings]] = {paper.name: [] for paper in chosen}
        failures = []
        for index, (paper, study) in enumerate(jobs):
            if isinstance(outcome := ended.get(index), Findings):
                found[paper.name].append(outcome)
            elif outcome is None:
                failures.append(Failure(paper.name, f"study {study.name}", "interrupted"))
            else:
                failures.append(_failure(paper, f"study {study.name}", outcome))
        findings = {name: _merge(parts) for name, parts in found.items()}
        failures += broken_figures + _repeated_names(findings)
        return Report(chosen, settings, findings, failures)

    threads = workers or min(default_threads(), _MOST_THREADS)
    ending = outcomes([functools.partial(_run, study, settings) for _, study in jobs], threads)
    bar = progress_bar("Reproducing", len(jobs), 0, not quiet, "studies")
    with carrying(report=lambda: gather() if ended else None):
        try:
            with bar as advance, contextlib.closing(ending):
                for index, outcome in ending:
                    ended[index], (paper, study) = outcome, jobs[index]
                    done = isinstance(outcome, Findings)
                    for figure in outcome.figures if done and folder else ():
                        try:
                            images[paper.name, figure.name] = _save(figure, folders[paper.name])
                        except Exception as error:
                            broken_figures.append(_failure(paper, f"figure {figure.name}", error))
                    if not quiet:
                        state = "done" if done else "FAILED"
                        print(f"{paper.name}, {study.name}: {state}", file=sys.stderr)
                    advance(1)
        except KeyboardInterrupt:
            if folder and ended:  # An earlier report may be whole, so it stays.
                earlier = (folder / "claims.json").exists()
                place = page.output_folder(folder / "partial") if earlier else folder
                _publish(gather(), images, place, quiet)
            raise
        report = gather()
        _publish(report, images, folder, quiet)
    if report.failures:
        raise StudyError(report)
    return report


def _publish(
    report: Report, images: dict[tuple[str, str], bytes], folder: Path | None, quiet: bool
) -> None:
    """Print the verdicts and write the files. Neither is lost if the other fails."""
    console = Console(highlight=False, markup=False, emoji=False, quiet=quiet)
    try:
        console.print(report)
    finally:
        if folder:
            write_report(report, images, folder)
    if folder:
        console.print(f"Report: {folder / 'index.html'}", soft_wrap=True)


def _choose(papers: str | Paper | Iterable[str | Paper]) -> list[Paper]:
    wanted = [papers] if isinstance(papers, str | Paper) else list(papers or registry.PAPERS)
    for name in wanted:
        if not isinstance(name, Paper) and name not in registry.REPORTS:
            raise unknown("paper", name, registry.REPORTS)
    chosen: dict[str, Paper] = {}
    for entry in wanted:
        paper = entry if isinstance(entry, Paper) else registry.load("paper", entry)
        if chosen.setdefault(paper.name, paper) != paper:
            raise InputError(f"Two different papers are called {paper.name!r}. Rename one.")
    return list(chosen.values())


def _run(study: Study, settings: Settings) -> Findings:
    found = study.run(settings)
    if not isinstance(found, Findings):
        raise TypeError(f"A study must return Findings, got {type(found).__name__}.")
    return found


def _save(figure: Figure, folder: Path) -> bytes:
    stem = folder / figure.name
    write_data(stem, figure.caption, figure.data)
    image = page.png(lambda canvas: figure.draw(canvas, figure.data), figure.size)
    write(Path(f"{stem}.png"), image)
    return image


def _failure(paper: Paper, part: str, error: BaseException) -> Failure:
    message = f"{type(error).__name__}: {error}".strip().splitlines()[0]
    return Failure(paper.name, part, message, "".join(traceback.format_exception(error)))


def _merge(parts: Sequence[Findings]) -> Findings:
    return Findings(
        [claim for part in parts for claim in part.claims],
        [figure for part in parts for figure in part.figures],
        [table for part in parts for table in part.tables],
    )


def _repeated_names(findings: dict[str, Findings]) -> list[Failure]:
    """Claim ids are unique across papers; the names of figures and tables, within one."""
    failures, ids = [], Counter[str]()
    for paper, found in findings.items():
        own = [f"claim {claim.id}" for claim in found.claims]
        ids.update(own)
        counts = Counter({name: ids[name] for name in own})
        counts.update(f"figure {figure.name}" for figure in found.figures)
        counts.update(f"table {table.name}" for table in found.tables)
        failures += [
            Failure(paper, name, "this name is used more than once")
            for name, count in counts.items()
            if count > 1
        ]
    return failures
