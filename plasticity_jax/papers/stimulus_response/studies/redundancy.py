"""What the paper predicts of a pool of redundant response neurons (5.1)."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from plasticity_jax import Claim, Figure, Findings, Settings, mean_sd
from plasticity_jax.papers.stimulus_response import figures
from plasticity_jax.papers.stimulus_response.bitmaps import glyph
from plasticity_jax.papers.stimulus_response.redundancy import Redundant, active_copies
from plasticity_jax.papers.stimulus_response.sheets import Procedure
from plasticity_jax.papers.stimulus_response.studies.runs import Found, stacked

_RUNS = 6  # More would use up the hidden sheets too, and hide the effect of the pool.


def _practise(seeds: np.ndarray, copies: int) -> Found:
    """Practise A. After each run, count its active copies, and try B on a copy of the memory."""
    model, hand = Redundant(copies=copies, procedure=Procedure(restart=0)), glyph("right")

    def one(seed: int) -> dict[str, ArrayLike]:
        memory, active, learned = model.blank(), [], []
        for _ in range(_RUNS):
            memory = model.present(glyph("A"), hand, memory, seed=seed).memory
            both = model.present(glyph("B"), hand, memory, seed=seed).memory
            active.append(np.asarray(active_copies(model, memory, glyph("A"), seed))[hand].mean())
            learned.append(np.asarray(active_copies(model, both, glyph("B"), seed))[hand].all())
        return dict(active=active, learned=100.0 * np.array(learned))

    return stacked([one(seed) for seed in seeds])


def redundancy(settings: Settings) -> Findings:
    """Give each response pixel 4 neurons, or more than it can use."""
    seeds = settings.seeds(8, quick=1)
    found = {"4 copies": _practise(seeds, 4), "25 copies": _practise(seeds, 25)}
    few, many = ({k: x.mean(0) for k, x in each.items()} for each in found.values())
    claim = partial(Claim, kind="extension", published="predicted (5.1)", n=len(seeds))

    def ends(name: str, key: str) -> dict[str, object]:
        return {f"run {k}": mean_sd(found[name][key][:, k - 1]) for k in (1, _RUNS)}

    claims = [
        claim(
            id="SR-redundant",
            statement="With a pool of response neurons, their activity grows and then saturates",
            criterion="with 4 copies, the number that A fires more than doubles in 6 runs, and the "
            "last run adds under 5%",
            measured={"active copies of a pixel": ends("4 copies", "active")},
            passed=2 * few["active"][0] < few["active"][-1] < 1.05 * few["active"][-2],
            note="The size of the pool is our choice, and sets the run at which it saturates.",
        ),
        capacity := claim(
            id="SR-redundant-capacity",
            statement="Practice of one stimulus leaves no room for another with the same response",
            criterion="with 4 copies, B is learned in 75% of networks after one run of A, and in "
            "at most 25% after six",
            measured={"B learned (%)": ends("4 copies", "learned")},
            passed=few["learned"][0] >= 75 and few["learned"][-1] <= 25,
            note="The pool is not the only cause: see how often B is lost in the control.",
        ),
        capacity.control(
            id="SR-redundant-unlimited",
            statement="With a pool that cannot run out, activity grows on and B is still learned",
            criterion="with 25 copies, the sixth run adds over 5%, and B is then learned in over "
            "half of the networks",
            measured={
                "active copies of a pixel": ends("25 copies", "active"),
                "B learned (%)": ends("25 copies", "learned"),
            },
            n=len(seeds),
            passed=many["active"][-1] > 1.05 * many["active"][-2] and many["learned"][-1] > 50,
        ),
    ]
    labels = {"Copies of a pixel that A fires": "active", "Networks that learn B (%)": "learned"}
    panels = {text: {k: x[key] for k, x in found.items()} for text, key in labels.items()}
    caption = (
        "Practice of A → right hand with redundant response neurons, and the chance to learn "
        "B → right hand after it. Mean and standard error over networks."
    )
    return Findings(claims, [Figure("redundancy", caption, figures.courses, panels, (7.0, 3.4))])
