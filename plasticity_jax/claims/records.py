"""The records that describe a paper and what a run found. `reproduce` and pytest both read them.

A `Paper` lists its studies. A `Study` is a function from `Settings` to `Findings`: the claims,
figures and tables that one set of runs supports. A whole `papers/<name>/claims.py`:

>>> import numpy as np
>>> def draw_heads(figure, data):
...     axes = figure.subplots()
...     axes.plot(data["seed"], data["heads_percent"], "o")
...     axes.set(xlabel="Seed", ylabel="Heads (%)")
>>> def fairness(settings):
...     seeds = settings.seeds(20, quick=3)
...     tosses = np.array([np.random.default_rng(seed).random(1000) for seed in seeds])
...     fair, bent = 100 * (tosses < 0.5).mean(1), 100 * (tosses < 0.7).mean(1)
...     claim = Claim(
...         id="fair",
...         statement="A coin shows heads half of the time",
...         published="50% (Fig. 1)",
...         criterion="mean within 2 of 50%",
...         measured={"heads (%)": mean_sd(fair)},
...         n=len(seeds),
...         passed=abs(fair.mean() - 50) < 2,
...         qualitative=abs(fair.mean() - 50) < 10,
...     )
...     control = claim.control(
...         id="fair-bent",
...         statement="A bent coin fails the same test",
...         criterion="mean more than 2 from 50%",
...         measured={"heads (%)": mean_sd(bent)},
...         passed=abs(bent.mean() - 50) > 2,
...         fitted=["bias = 0.7"],
...     )
...     data = {"seed": seeds, "heads_percent": fair}
...     figure = Figure("heads", "Heads in 1000 tosses, by seed.", draw_heads, data)
...     table = Table("table1", "Table 1.", ["Published", "Measured"], [[50, fair.mean()]])
...     return Findings([claim, control], [figure], [table])
>>> PAPER = Paper(
...     name="coin",
...     title="On the fairness of coins",
...     citation="A. Author (1900). Journal of Tosses 1, 1-2.",
...     model="A coin is tossed 1000 times.",
...     findings=["The coin is fair."],
...     errata=["Eq. 2 lacks a factor of 100."],
...     departures=["The coin is simulated."],
...     studies=[Study("fairness", fairness)],
... )

A test runs the same study:

>>> found = PAPER.study("fairness").run(Settings(quick=True))
>>> found.verdicts
{'fair': 'reproduced', 'fair-bent': 'reproduced'}
>>> found.claim("fair").n
3

Studies run side by side in threads, in the order listed. So a study shares no mutable state, leaves
all drawing to `Figure.draw`, and puts `@precise` on JAX arithmetic that needs float64.
Claims that need the same runs belong to one study. All text is shown as it is: write Unicode
(Δρ, τ), not HTML, Markdown or TeX.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from plasticity_jax.support.errors import InputError, unknown

if TYPE_CHECKING:
    import matplotlib.figure

T = TypeVar("T")
KINDS = ("claim", "control", "extension")
VERDICTS = ("reproduced", "qualitative", "not_reproduced")
STANDINGS = ("as_published", "with_fitted_values", "partly", "not_reproduced")


def plain(value: object) -> Any:
    """Turn nested NumPy, JAX and xarray values into strict JSON: NaN and infinity become None."""
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(entry) for entry in value]
    if hasattr(value, "__array__"):
        return plain(np.asarray(value).tolist())
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    raise InputError(f"A result must be made of numbers, text, lists and dicts, got {value!r}.")


def mean_sd(values: ArrayLike) -> dict[str, float | None]:
    """Summarise one value per seed. The report shows it as mean ± sample standard deviation."""
    values = np.asarray(values, float)
    sd = float((values - values.flat[0]).std(ddof=1)) if values.size > 1 else None
    return {"mean": float(values.mean()), "sd": sd}


def within_noise(values: ArrayLike, *limits: float) -> bool:
    """Say whether the mean over seeds lies within two standard errors of any of the limits.

    One seed tells nothing about the scatter, so it always does.

    >>> within_noise([6, 8, 8, 10], 7), within_noise([6, 8, 8, 10], 5, 10)
    (True, False)
    """
    values = np.asarray(values, float)
    error = values.std(ddof=1) / np.sqrt(values.size) if values.size > 1 else np.inf
    return bool((np.abs(values.mean() - np.array(limits)) < 2 * error).any())


def _check_name(name: str) -> None:
    if not re.fullmatch(r"\w[\w.+-]*", name):
        raise InputError(f"{name!r} names a file, so use only letters, digits and _ . + -")


@dataclass(frozen=True, kw_only=True)
class Claim:
    """One statement, the test that it was put to, and the outcome.

    Attributes:
        id: Unique across all papers. A variant of a claim takes a suffix: `C10-author`.
        statement: What is claimed, in one line.
        criterion: The test, in words. `passed` is its outcome.
        measured: A number, text, `mean_sd(...)`, or a dict of these with units in the keys.
        n: The number of seeds or cases behind `measured`.
        passed: Whether the criterion was met: one boolean, computed from the run.
        qualitative: Whether a weaker test was met, if there is one. Say in `criterion` which.
        published: What the paper reports, in any form that `measured` can take.
        kind: `claim`, `control` or `extension`. A control passes if it does what a control should.
        fitted: The fitted parameters and departures that the verdict rests on.
        note: A caveat, or the reason why the claim does not reproduce.
        variant_of: The id of the row that this one belongs under: a row of the same paper, itself
            no variant. A control uses it to name the claim that it is a control for.
        claimed: False for what the paper does not claim, such as a check of one's own formula.
        holds: Whether the paper's own statement holds, where that is not what `passed` tests:
            one boolean or "partly", computed from the run. It then decides the standing.
        close: Whether other seeds, or other rounding, could well change the verdict: one boolean,
            as from `within_noise`. Every table then marks the verdict as a close call.
    """

    id: str
    statement: str
    criterion: str
    measured: object
    n: int
    passed: ArrayLike
    qualitative: ArrayLike = False
    published: object = None
    kind: Literal["claim", "control", "extension"] = "claim"
    fitted: Sequence[str] = ()
    note: str = ""
    variant_of: str | None = None
    claimed: bool = True
    holds: ArrayLike | Literal["partly"] | None = None
    close: ArrayLike = False

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise unknown("kind of claim", self.kind, KINDS)
        flags = ("passed", "qualitative", "claimed", "close")
        for name in (*flags, "holds", "published", "measured", "n"):
            object.__setattr__(self, name, plain(getattr(self, name)))
        for name in flags:
            if not isinstance(outcome := getattr(self, name), bool):
                raise InputError(f"Claim {self.id}: {name} must be one boolean, got {outcome!r}.")
        if not isinstance(self.holds, bool) and self.holds not in (None, "partly"):
            raise InputError(
                f"Claim {self.id}: holds must be one boolean or 'partly', got {self.holds!r}."
            )
        if self.holds is not None and self.standing is None:
            raise InputError(f"Claim {self.id}: holds is only for what the paper claims.")
        if self.variant_of == self.id or not isinstance(self.variant_of, str | None):
            raise InputError(
                f"Claim {self.id}: variant_of must be another row's id, got {self.variant_of!r}."
            )
        fitted = [self.fitted] if isinstance(self.fitted, str) else self.fitted
        object.__setattr__(self, "fitted", tuple(map(str, fitted)))

    def control(
        self,
        id: str,
        statement: str,
        criterion: str,
        measured: object,
        passed: ArrayLike,
        **more: Any,
    ) -> "Claim":
        """Return a control for this claim. It has the same `n`, unless `more` gives another."""
        more = {"kind": "control", "variant_of": self.variant_of or self.id, "n": self.n, **more}
        more |= dict(statement=statement, criterion=criterion, measured=measured, passed=passed)
        return Claim(id=id, **more)

    @property
    def verdict(self) -> str:
        """`reproduced`, `qualitative` or `not_reproduced`."""
        if self.passed:
            return "reproduced"
        return "qualitative" if self.qualitative else "not_reproduced"

    @property
    def standing(self) -> str | None:
        """How the paper's own statement fares, or None for what the paper does not claim.

        One of `as_published`, `with_fitted_values`, `partly` and `not_reproduced`.
        """
        if self.kind != "claim" or not self.claimed:
            return None
        holds = self.holds
        if holds is None:
            holds = "partly" if self.verdict == "qualitative" else self.passed
        if holds is True:
            return "with_fitted_values" if self.fitted else "as_published"
        return "not_reproduced" if holds is False else "partly"


@dataclass(frozen=True)
class Figure:
    """A figure and the numbers behind it, which are saved beside it.

    `draw(figure, data)` fills an empty `matplotlib.figure.Figure` of `size` inches, in the house
    style and with constrained layout. It must not use pyplot. `data` maps names, with their units
    (`lag_ms`), to arrays, numbers, text or dicts of these.
    """

    name: str
    caption: str
    draw: Callable[["matplotlib.figure.Figure", Any], object]
    data: Mapping[str, object]
    size: tuple[float, float] = (7.0, 3.4)

    def __post_init__(self) -> None:
        _check_name(self.name)


@dataclass(frozen=True)
class Table:
    """Rows of values under a header: published against measured, cell by cell, for instance."""

    name: str
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]

    def __post_init__(self) -> None:
        _check_name(self.name)
        object.__setattr__(self, "rows", plain(self.rows))
        if any(len(row) != len(self.header) for row in self.rows):
            raise InputError(f"Table {self.name}: every row needs {len(self.header)} cells.")


@dataclass(frozen=True)
class Findings:
    """What a study found: its `Claim`s, and the `Figure`s and `Table`s that go with them."""

    claims: Sequence[Claim] = ()
    figures: Sequence[Figure] = ()
    tables: Sequence[Table] = ()

    @property
    def verdicts(self) -> dict[str, str]:
        """The verdict of each claim, by id."""
        return {claim.id: claim.verdict for claim in self.claims}

    @property
    def standings(self) -> dict[str, str]:
        """The standing of each claim that is counted, by id: the paper's own, without variants."""
        return {c.id: c.standing for c in self.claims if c.standing and c.variant_of is None}

    def claim(self, id: str) -> Claim:
        """Return the claim with this id."""
        for claim in self.claims:
            if claim.id == id:
                return claim
        raise unknown("claim", id, self.verdicts)


@dataclass(frozen=True)
class Settings:
    """How thoroughly to run: the options of `reproduce`, as each study gets them.

    Attributes:
        quick: Use fewer seeds or shorter runs, through `seeds` and `pick`.
        seed: The first seed.
        extensions: Whether the studies that go beyond the paper run too.
    """

    quick: bool = False
    seed: int = 0
    extensions: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.seed, int | np.integer) or not 0 <= self.seed <= 10**9:
            raise InputError(f"seed must be a whole number from 0 to 10^9, got {self.seed!r}.")

    def pick(self, full: T, quick: T) -> T:
        """Return the value for this mode: a duration or a grid, for instance."""
        return quick if self.quick else full

    def seeds(self, n: int, quick: int | None = None) -> np.ndarray:
        """Return `n` seeds from `seed` up; in quick mode `quick` of them, by default a fifth."""
        fewer = min(n, max(2, n // 5)) if quick is None else quick
        return self.seed + np.arange(self.pick(n, fewer))


@dataclass(frozen=True)
class Study:
    """One set of runs, and one step of the progress bar.

    Attributes:
        run: Makes the runs and judges them. Other studies may be running on other threads.
        extension: Run it only on request.
    """

    name: str
    run: Callable[[Settings], Findings]
    extension: bool = False


@dataclass(frozen=True, kw_only=True)
class Paper:
    """A published model and the studies that check it.

    Attributes:
        name: The name on the command line.
        model: The model, in a few sentences.
        findings: What the reproduction shows, in plain sentences. Numbers belong in the claims.
        errata: Mistakes in the paper as printed.
        departures: Where this implementation differs from the paper, or fills a gap in it.
        fitted: Each value that was tuned, and what to.
    """

    name: str
    title: str
    citation: str
    model: str
    studies: Sequence[Study]
    findings: Sequence[str] = ()
    errata: Sequence[str] = ()
    departures: Sequence[str] = ()
    fitted: Sequence[str] = ()

    def __post_init__(self) -> None:
        _check_name(self.name)

    def study(self, name: str) -> Study:
        """Return the study with this name."""
        for study in self.studies:
            if study.name == name:
                return study
        raise unknown("study", name, [study.name for study in self.studies])
