"""`atlas`: which rule explains what. Every rule is fitted to every data set.

Each rule takes a thread, and goes through three steps:

1. It is fitted to each data set, with leave-one-out.
2. Where it beats the constant, it is fitted again from other starts, and must win each time.
3. With the values from each data set, it predicts the others.

An `_Entry` holds all that for one rule and one set, and keeps it in a file. The verdicts come last,
from `leads.standings`, since they depend on the other rules.
"""

import functools
import json
import os
import threading
import time
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import cast

import numpy as np

from plasticity_jax import __version__, registry
from plasticity_jax.core.rule import Rule, check_rule
from plasticity_jax.data.datasets import DATASETS
from plasticity_jax.engines import exact
from plasticity_jax.fitting import report, verification
from plasticity_jax.fitting.atlas_page import Atlas
from plasticity_jax.fitting.fit import as_measurements, fit
from plasticity_jax.fitting.lanes import Synapse
from plasticity_jax.fitting.leads import Forecast, standings
from plasticity_jax.fitting.report import Record
from plasticity_jax.fitting.rows import suited
from plasticity_jax.fitting.scores import constant, error_of
from plasticity_jax.fitting.space import with_starts
from plasticity_jax.form.stages import TIES
from plasticity_jax.io.mapping import Tables, is_frame
from plasticity_jax.io.measurements import Measurements
from plasticity_jax.plot.page import output_folder, strict, write_json
from plasticity_jax.protocols.clocked import names_read
from plasticity_jax.support.errors import (
    DivergenceError,
    InputError,
    PlasticityWarning,
    unknown,
    warn,
)
from plasticity_jax.support.pool import default_threads, outcomes
from plasticity_jax.support.progress import carrying, progress_bar
from plasticity_jax.support.tracing import require
from plasticity_jax.sweeps.hashing import identify

FORMAT = 1
_THREADS = 4
_SEARCHES = (0, 1, 2)  # The seeds of the searches in each of which a verdict must hold.
# They need plateaus, a teacher, hours or a spine's voltage, which no bundled set has.
_ON_REQUEST = ("btsp", "urbanczik_senn", "eprop", "consolidation", "luboeinski_tetzlaff", "shouval")


def atlas(
    data: "Sequence[Measurements | Tables] | Measurements | Tables | None" = None,
    *,
    rules: Mapping[str, Rule] | None = None,
    only: Sequence[str] | None = None,
    out: str | Path | None = None,
    seed: int = 0,
    ties: str | None = None,
    progress: bool = True,
) -> Atlas:
    """Fit every rule to every data set, and test which predict withheld conditions best.

    Each fitted rule then also predicts the other data sets.

    Args:
        data: Names of bundled data sets, tables, or `Measurements`. By default, all bundled ones.
        rules: Rules of your own, by name, to stand beside those of the catalogue.
        only: The rules of the catalogue to take. By default, all but `btsp`, `urbanczik_senn`,
            `eprop`, `consolidation`, `luboeinski_tetzlaff` and `shouval`, whose experiments are of
            another kind than the bundled ones.
        out: A folder for `index.html` and `atlas.json`. Each fit is kept there as it finishes, and
            is not repeated unless its rule, the rule's code, its data or the seed have changed.
        seed: For the starts of the fits that are shown. A verdict must hold in three searches,
            which are the same for every seed. So one other than 0 takes about twice as long.
        ties: The order of simultaneous spikes, as for `fit`. Without it, a rule is not fitted to
            data on which that order matters to it.
        progress: Show a bar or, in a log, write a line for each fit.

    Returns:
        An `Atlas`, which prints as a table of the leave-one-out errors, with the verdicts.

    Raises:
        KeyboardInterrupt: After Ctrl-C. On it, and on any error, `atlas` has the fits that were
            finished, or is None.
    """
    single = isinstance(data, str | os.PathLike | Measurements) or is_frame(data)
    given = DATASETS if data is None else [data] if single else data
    sets = [as_measurements(x) for x in cast("Iterable[Measurements | Tables]", given)]
    usual = [name for name in registry.RULES if name not in _ON_REQUEST]
    names = usual if only is None else [only] if isinstance(only, str) else only
    chosen = {name: registry.load("rule", name)() for name in names}
    _check(sets, chosen, rules or {})
    if ties is not None and ties not in TIES:
        raise unknown("tie convention", ties, TIES)
    chosen |= rules or {}
    store = None if out is None else output_folder(output_folder(out) / "fits")
    # By rule and data set: the fit, its forecast, and the forecasts that confirm a win.
    done: dict[tuple[str, str], tuple[Record, Forecast | None, list[Forecast]]] = {}
    carried: dict[str, list[Record]] = {}
    stop = threading.Event()

    def row(name: str) -> None:  # A rule stays on one thread, and so is compiled once.
        entries = [_Entry(chosen[name], one, seed, ties, store) for one in sets]
        for entry in entries:
            began, kept, one = time.monotonic(), bool(entry.fit), entry.data.name
            record = dict(entry.fitted(), rule=name, data=one)
            own = _forecast(record, entry.data)
            done[name, one] = record, own, entry.confirmations(len(chosen))
            took = "kept from before" if kept else f"{time.monotonic() - began:.0f} s"
            advance(1, f"{name} on {one} ({took})")
            if stop.is_set():
                return
        for entry in entries:
            if stop.is_set():
                return
            advance(0, f"{name} predicts {entry.data.name} from the other data sets")
            carried.setdefault(name, []).extend(
                dict(rule=name) | x for x in entry.from_others(entries)
            )

    def so_far() -> Atlas:
        judged: dict[tuple[str, str], Record] = {}
        for one in sets:
            own = {name: done[name, one.name] for name in chosen if (name, one.name) in done}
            forecasts = {name: x[1] for name, x in own.items()}
            searches = {name: x[2] for name, x in own.items()}
            for name, x in standings(forecasts, len(chosen), searches).items():
                judged[name, one.name] = own[name][0] | x._asdict()
        records = [judged[k, x.name] for k in chosen for x in sets if (k, x.name) in judged]
        predictions = [x for name in chosen for x in carried.get(name, ())]
        return Atlas(tuple(records), tuple(sets), chosen, seed, tuple(predictions))

    rows = [functools.partial(row, name) for name in chosen]
    bar = progress_bar("Atlas", len(chosen) * len(sets), 0, progress, "fits", every=0.0)
    quiet = warnings.catch_warnings(action="ignore", category=PlasticityWarning)
    with carrying(atlas=lambda: so_far() if done else None):
        try:
            with quiet, bar as advance:
                ended = list(outcomes(rows, min(default_threads(), _THREADS)))
            for _, error in ended:  # One rule's error has not kept the others from their fits.
                if error is not None:
                    raise error
        finally:  # After an interruption too, the page shows what has finished.
            stop.set()
            if out is not None and done:
                so_far().save(out)
        found = so_far()
        for record in (record for record in found.fits if "failure" in record):
            warn(f"{record['rule']} could not be fitted to {record['data']}: {record['failure']}")
    return found


def _check(
    sets: list[Measurements], catalogue: Mapping[str, Rule], own: Mapping[str, Rule]
) -> None:
    require(isinstance(own, Mapping), "rules must be a dict, as in rules=dict(mine=MyRule()).")
    require(bool(sets) and bool(catalogue or own), "An atlas needs a rule and a data set.")
    for name, rule in own.items():
        check_rule(rule)
        require(
            name not in catalogue, f"The catalogue has a rule {name!r}. Give yours another name."
        )
    names = [one.name for one in sets]
    for one in sets:
        require(names.count(one.name) == 1, f"Two data sets are called {one.name!r}. Rename one.")
        require(not one.trains, f"{one.name} holds trains of responses, which are for fit.")
        require(len(one) > 1, f"{one.name} has one condition, so none can be withheld.")


def _settings(rule: Rule, data: Measurements, seed: int) -> Record:
    """Search more coarsely than `fit` does by default. Errors still come from unshortened runs."""
    dt, bare = 0.1, "distance" not in data.varied and not any(p.signals for p in data.protocols)
    if exact.obstacle(rule) and bare:
        dt = 2.5 if all(name.endswith(".rate") for name in names_read(rule)) else 1.0
    noise = data.dw.std() / 3 if data.sem is None else data.sem.min()
    tolerance = max(float(noise) / 3, 1e-3)
    return dict(steps=0, bootstrap=0, seed=seed, dt=dt, tolerance=tolerance, thorough=False)


class _Entry:
    """A rule on a data set: its `fit`, and the `predictions` of its fits to other sets, by key.

    Both are kept in one file of the `store`, which is named by all that they depend on.
    """

    def __init__(
        self, rule: Rule, data: Measurements, seed: int, ties: str | None, store: Path | None
    ) -> None:
        self.rule, self.data, varied = rule, data, data.varied
        self.settings: Record = _settings(rule, data, seed) | dict(ties=ties)
        measured = data.protocols, data.dw, data.sem, data.n, data.groups, data.labels, varied
        nesting = data.animals, list(map(tuple, data.cells))
        self.key = identify(__version__, rule, measured, nesting, varied, self.settings).digest[:32]
        self.store, self.path = store, store and store / f"{self.key}.json"
        stored = _read(self.path) if self.path else {}
        self.fit: Record = stored.get("fit", {})
        self.failed: Record = {}
        self.predictions: dict[str, list[float | None]] = stored.get("predictions", {})

    def _keep(self) -> None:
        if self.path:
            write_json(self.path, dict(format=FORMAT, fit=self.fit, predictions=self.predictions))

    def fitted(self) -> Record:
        """Make the fit unless it was kept, and return its entry of `atlas.json`."""
        if self.fit or self.failed:
            return self.fit or self.failed
        try:
            found = fit(self.rule, self.data, progress=False, **self.settings)
        except (InputError, DivergenceError) as error:
            null = error_of(self.data, constant(self.data))
            self.failed = dict(error=None, loo_error=None, null_error=null, failure=str(error))
            return self.failed
        self.fit = strict(report.record_of(found))
        if not found.free:  # It has not seen the data, so its error is a held-out error.
            self.fit["loo_error"] = self.fit["error"]
        self._keep()
        return self.fit

    def confirmations(self, tests: int) -> list[Forecast]:
        """Return the forecasts of all `_SEARCHES` if the rule wins in each, and else none.

        A rule with many minima predicts differently from other starts, so one search could win by
        luck. The first that it loses ends the matter, so most rules need only one.
        """
        found = []
        for seed in _SEARCHES:
            entry = self
            if seed != self.settings["seed"]:
                entry = _Entry(self.rule, self.data, seed, self.settings["ties"], self.store)
            forecast = _forecast(entry.fitted(), self.data)
            if forecast is None or not forecast.wins(tests):
                return []
            found.append(forecast)
        return found

    def from_others(self, entries: Sequence["_Entry"]) -> list[Record]:
        """Predict these data with the values that were fitted to each other set.

        Sets with the same outcomes are no test of each other, and one with groups has no one rule.
        """
        usable = [x for x in entries if self.fit and x.fit.get("free") and not x.data.groups]
        sources = [x for x in usable if sorted(x.data.dw) != sorted(self.data.dw)]
        if new := [x for x in sources if x.key not in self.predictions]:
            names = [*dict.fromkeys(name for x in new for name in x.fit["free"])]
            own = self.fit["settings"]
            padded = new + new[:1] * (-len(new) % verification.FEW)  # To share compilations.
            values = np.array([[x.fit["parameters"][k] for k in names] for x in padded])
            synapse = Synapse(own["w0"], own["ties"], None, None, own["dt"])
            rule, data = with_starts(self.rule, None, []), self.data
            how = data.protocols, suited(rule, synapse, data), len(new), data.settings
            try:
                rows = verification.predictions(rule, names, values, *how)
            except (InputError, DivergenceError):  # Under those values, the weight never settles.
                rows = np.full((len(new), len(self.data)), np.nan)
            self.predictions |= strict({x.key: row for x, row in zip(new, rows, strict=False)})
            self._keep()
        found = []
        for source in sources:
            forecast = Forecast(self.data, np.array(self.predictions[source.key], float))
            record = dict(fitted_to=source.data.name, data=self.data.name)
            if forecast.usable:
                lead = forecast.lead
                scores = dict(error=forecast.error, lead=lead.value, lead_se=lead.se)
                found.append(record | scores | dict(predicted=self.predictions[source.key]))
        return found


def _forecast(record: Record, data: Measurements) -> Forecast | None:
    """Return the predictions of a fit that were made without their rows, if it has any."""
    if record["loo_error"] is None:
        return None
    keys = ("held_out", "held_out_sd") if record["free"] else ("predicted",)
    columns = (np.array([x[key] for x in record["conditions"]], float) for key in keys)
    return Forecast(data, *columns)


def _read(path: Path) -> Record:
    """Return a stored entry, or nothing. One that is missing or damaged is simply made again."""
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        whole = {"error", "loo_error", "null_loo_error", "conditions"} <= stored["fit"].keys()
        return stored if whole and stored["format"] == FORMAT else {}
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return {}
