"""The outcome of a reproduction, and the files and terminal table that show it."""

import dataclasses
import importlib.metadata
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from rich.console import Console, ConsoleOptions, RenderResult
from rich.text import Text

from plasticity_jax import __version__
from plasticity_jax.claims import scorecard, terminal
from plasticity_jax.claims.records import VERDICTS, Findings, Paper, Settings, plain
from plasticity_jax.io.csv_text import as_text, csv_line
from plasticity_jax.plot import page
from plasticity_jax.support.atomic import write

FORMAT = 1


@dataclass(frozen=True)
class Failure:
    """A study or figure that crashed, or a misplaced row: a fault in the code, not a verdict."""

    paper: str
    part: str
    message: str
    traceback: str = ""

    def __str__(self) -> str:
        return f"{self.paper}, {self.part}: {self.message}"


@dataclass(frozen=True, repr=False)
class Report:
    """What `reproduce` found. Print it for each paper's score.

    Attributes:
        papers: Those that were run.
        findings: Each paper's claims, figures and tables, by its name.
        failures: The parts that crashed. A claim that does not reproduce is not among them.
    """

    papers: Sequence[Paper]
    settings: Settings
    findings: dict[str, Findings]
    failures: list[Failure] = field(default_factory=list)

    def __post_init__(self) -> None:
        misplaced = (
            Failure(paper, f"claim {id}", reason)
            for paper, card in scorecards(self).items()
            for id, reason in card.misplaced()
        )
        new = [failure for failure in misplaced if failure not in self.failures]
        object.__setattr__(self, "failures", [*self.failures, *new])

    @property
    def claims(self) -> list[scorecard.Row]:
        """The rows of `claims.json`."""
        names = ("id", "kind", "statement", "published", "criterion", "measured", "n", "verdict")
        names += ("fitted", "note", "standing", "variant_of", "close")
        return [
            plain({"paper": paper} | {name: getattr(claim, name) for name in names})
            for paper, found in self.findings.items()
            for claim in found.claims
        ]

    @property
    def command(self) -> str:
        """The command line that repeats the run."""
        words = ["plasticity-jax reproduce", *self.findings]
        words += [f"--{flag}" for flag in ("quick", "extensions") if getattr(self.settings, flag)]
        return " ".join([*words, f"--seed {self.settings.seed}"])

    def tally(self, paper: str, kind: str = "claim") -> dict[str, int]:
        """Count the verdicts of all a paper's rows of one kind. The score is in `summary`."""
        given = [claim.verdict for claim in self.findings[paper].claims if claim.kind == kind]
        return {verdict: given.count(verdict) for verdict in VERDICTS if verdict in given}

    def summary(self, paper: str) -> str:
        """Return a paper's score as one line: each of its claims once, then the other rows."""
        card = scorecards(self)[paper]
        groups = dict(
            claims=card.counted,
            checks=card.checks,
            extensions=card.extensions,
            controls=card.controls,
        )
        return "; ".join(f"{k}: {scorecard.in_words(rows)}" for k, rows in groups.items() if rows)

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {self.summary(name) or 'no claims'}" for name in self.findings)

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        cards = scorecards(self)
        for paper in self.papers:
            yield Text(f"\n{paper.name}: {paper.title}", "bold")
            yield from terminal.claims(cards[paper.name])
            yield terminal.summary(self.summary(paper.name) or "no claims", options.max_width)
        if any(claim["fitted"] for claim in self.claims):
            yield Text("\n* rests on fitted values or departures from the paper")
        if len(cards) > 1:
            yield Text("")
            yield terminal.totals(cards)
        if self.settings.quick:
            yield Text("Quick run, with fewer seeds: the verdicts are provisional.", "yellow")


def scorecards(report: Report) -> dict[str, scorecard.Scorecard]:
    """Arrange the rows of each paper."""
    rows = report.claims
    return {
        paper: scorecard.Scorecard([row for row in rows if row["paper"] == paper])
        for paper in report.findings
    }


def _write_json(path: Path, content: Mapping[str, object], indent: int | None = None) -> None:
    write(path, json.dumps(plain({"format": FORMAT, **content}), indent=indent) + "\n")


def _write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    cells = (["" if x is None else as_text(str(x)) for x in row] for row in [header, *rows])
    write(path, "".join(map(csv_line, cells)))


def write_data(stem: Path, caption: str, values: Mapping[str, object]) -> None:
    """Save the numbers behind a figure as JSON, and as CSV too if they form columns."""
    data = plain(values)
    _write_json(Path(f"{stem}.json"), {"caption": caption, "data": data})
    columns = list(data.values())
    flat = all(
        isinstance(column, list) and not any(isinstance(cell, list | dict) for cell in column)
        for column in columns
    )
    if flat and len({len(column) for column in columns}) == 1:
        _write_csv(Path(f"{stem}.csv"), list(data), zip(*columns, strict=True))


def write_report(report: Report, images: dict[tuple[str, str], bytes], out: Path) -> None:
    """Write `claims.json`, the tables and `index.html`. `images` is keyed by paper and figure."""
    record = {
        "version": __version__,
        **dataclasses.asdict(report.settings),
        "claims": report.claims,
        "failures": [str(failure) for failure in report.failures],
    }
    _write_json(out / "claims.json", record, indent=1)
    for paper, found in report.findings.items():
        for table in found.tables:
            file = page.output_folder(out / paper) / f"{table.name}.table.csv"
            _write_csv(file, table.header, table.rows)
    html = page.render(
        "reproduction.html",
        report=report,
        settings=report.settings,
        images=images,
        cards=scorecards(report),
        scorecard=scorecard,
        jax_version=importlib.metadata.version("jax"),
    )
    write(out / "index.html", html)
