"""Compare `rule_network` with outcomes that others have published for it, computed in Auryn.

    python experiments/rule_outcomes.py TABLE STORE

TABLE has every tenth of the 3,000 rule sets of Krouglova et al. (2026), under its number `row`,
with the experiment's names for the parameters and the outcomes. Those of a run that was stopped
are blank. docs/checks_networks.md says where the numbers, not bundled, are. STORE is a folder,
from which the script resumes. It takes about 15 CPU minutes, and writes docs/rule_outcomes.csv.

The rows and the criteria were fixed before any of these rows was run.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import plasticity_jax as pj

# 10 * np.sort(np.random.default_rng(0).choice(300, 30, replace=False))
ROWS = [0, 40, 100, 110, 200, 480, 730, 800, 840, 1160, 1390, 1420, 1560, 1610, 1640]
ROWS += [1720, 1730, 1810, 1820, 1960, 2080, 2180, 2270, 2280, 2300, 2380, 2530, 2570, 2710, 2760]
WEIGHTS = ["w_ee", "w_ei", "w_ie", "w_ii"]
OUTCOMES = ["rate_e", "rate_i", "cv_isi", *WEIGHTS]


def agreement(ours: pd.DataFrame, published: pd.DataFrame) -> pd.DataFrame:
    """Say which outcomes agree. A stopped run agrees only with a stopped one."""
    allowed = {name: 0.1 * published[name] + 0.05 for name in ("rate_e", "rate_i")}
    allowed["cv_isi"] = 0.05 + 0 * published["cv_isi"]
    for name in WEIGHTS:  # Theirs is the mean of 100 synapses: allow three standard errors too.
        error = ours[name.replace("w_", "w_sd_")] / np.sqrt(100)
        allowed[name] = 0.05 * published[name] + 3 * error + 0.001
    near = (ours[OUTCOMES] - published[OUTCOMES]).abs() <= pd.DataFrame(allowed)
    return near | (ours[OUTCOMES].isna() & published[OUTCOMES].isna())


def main(table: str, store: str) -> None:
    published = pd.read_csv(table, index_col="row").loc[ROWS]
    rules = published.drop(columns=OUTCOMES)
    # Auryn computes in float32 too.
    result = pj.sweep("rule_network", rules, store=store, precision="float32", workers=1)
    ours = pd.DataFrame({name: x.values for name, x in result.items()}, published.index)
    agrees = agreement(ours, published)
    kept = [*OUTCOMES, *(x.replace("w_", "w_sd_") for x in WEIGHTS), "exploded", "time"]
    missed = agrees.apply(lambda row: " ".join(row.index[~row]), axis=1)
    file = Path(__file__).parents[1] / "docs" / "rule_outcomes.csv"
    ours[kept].assign(missed=missed).to_csv(file, float_format="%.5g")

    # The control holds each run against the outcomes of every other row.
    shifted = (published.iloc[np.roll(range(len(ROWS)), k)] for k in range(1, len(ROWS)))
    control = pd.concat([agreement(ours, x.set_axis(published.index)) for x in shifted])
    off = (ours[OUTCOMES] / published[OUTCOMES] - 1).where(published[OUTCOMES] > 0)
    summary = dict(agree=agrees.sum(), control=control.mean() * len(ROWS))
    summary |= dict(median=off.abs().median(), worst=off.abs().max(), bias=off.median())
    print(pd.DataFrame(summary).round(3).to_string())
    by_chance = control.all(axis=1).mean() * len(ROWS)
    print(f"All seven: {agrees.all(axis=1).sum()}, control {by_chance:.2f}")
    for row in missed.index[missed != ""]:
        for name in missed[row].split():
            print(f"Row {row}, {name}: {ours[name][row]:.4g}, published {published[name][row]:.4g}")


if __name__ == "__main__":
    main(*sys.argv[1:])
