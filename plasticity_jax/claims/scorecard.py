"""Group a paper's rows of `claims.json`: claims and their variants, checks, extensions, controls.

The report's page, its terminal summary and the manual's tables all show this one arrangement.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from plasticity_jax.claims.records import STANDINGS

Row = dict[str, Any]

WORDS = {
    "as_published": "as published",
    "with_fitted_values": "with fitted values",
    "partly": "partly",
    "not_reproduced": "not reproduced",
    "met": "met",
    "partly_met": "partly met",
    "not_met": "not met",
}
_MET = dict(reproduced="met", qualitative="partly_met", not_reproduced="not_met")


def met(row: Row) -> str:
    """Return whether a row met its own criterion, as a key of `WORDS`."""
    return _MET[row["verdict"]]


def outcome(row: Row) -> str:
    """Return a row's standing, or for what the paper does not claim, whether it was `met`."""
    return row["standing"] or met(row)


def overruled(row: Row) -> bool:
    """Whether a row's standing disagrees with its criterion, as `Claim.holds` can make it."""
    expected = dict(partly="partly_met", not_reproduced="not_met").get(row["standing"], "met")
    return row["standing"] is not None and met(row) != expected


def count(rows: Iterable[Row]) -> dict[str, int]:
    """Count the outcomes that occur, best first."""
    found = [outcome(row) for row in rows]
    return {key: found.count(key) for key in WORDS if key in found}


def in_words(rows: Iterable[Row]) -> str:
    """Return `count` as a phrase: 3 met, 1 not met."""
    words = WORDS | dict(as_published="reproduced as published")
    return ", ".join(f"{n} {words[key]}" for key, n in count(rows).items())


@dataclass(frozen=True)
class Scorecard:
    """The rows of one paper. Each is in one of the four groups, or `under` a row that is."""

    rows: Sequence[Row]

    def _top(self, kind: str) -> list[Row]:
        parents = {row["id"] for row in self.rows if row["variant_of"] is None}
        return [x for x in self.rows if x["kind"] == kind and x["variant_of"] not in parents]

    @property
    def counted(self) -> list[Row]:
        """One row for each claim that the paper makes."""
        return [x for x in self._top("claim") if x["standing"] and x["variant_of"] is None]

    @property
    def checks(self) -> list[Row]:
        """What the paper does not claim. A `misplaced` variant is here too, so that it is shown."""
        return [x for x in self._top("claim") if not x["standing"] or x["variant_of"] is not None]

    @property
    def extensions(self) -> list[Row]:
        """The experiments that go beyond the paper."""
        return self._top("extension")

    @property
    def other_controls(self) -> list[Row]:
        """The controls that belong under no row."""
        return self._top("control")

    @property
    def controls(self) -> list[Row]:
        """All controls, nested or not."""
        return [row for row in self.rows if row["kind"] == "control"]

    @property
    def score(self) -> dict[str, int]:
        """How many of the counted claims have each standing."""
        return dict.fromkeys(STANDINGS, 0) | count(self.counted)

    def under(self, parent: Row, controls: bool = False) -> list[Row]:
        """Return the variants that belong under a row, or its controls."""
        nested = (x for x in self.rows if x["variant_of"] == parent["id"])
        found = [x for x in nested if (x["kind"] == "control") == controls]
        return found if parent["variant_of"] is None else []

    def sections(self) -> list[tuple[str, list[Row]]]:
        """Return the groups that have rows, controls aside, each with its heading."""
        groups = [
            ("The paper's claims", self.counted),
            ("Not claimed by the paper, and not counted", self.checks),
            ("Extensions, not counted", self.extensions),
        ]
        return [(heading, rows) for heading, rows in groups if rows]

    def misplaced(self) -> Iterator[tuple[str, str]]:
        """Yield the id of each variant that cannot go where `variant_of` says, and the reason."""
        by_id = {row["id"]: row for row in self.rows}
        for row in self.rows:
            if (name := row["variant_of"]) is None:
                continue
            if (parent := by_id.get(name)) is None:
                yield row["id"], f"variant_of names {name!r}, but this paper's run has no such row"
            elif (root := parent["variant_of"]) is not None:
                yield row["id"], f"variant_of names {name!r}, which is a variant of {root!r}"
            elif parent["kind"] == "control":
                yield row["id"], f"variant_of names {name!r}, which is a control"
