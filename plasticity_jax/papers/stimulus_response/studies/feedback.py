"""Recursive enabling (4.2) and stimulus persistence (7), which the paper only discusses."""

from functools import partial

import jax
import numpy as np
from numpy.typing import ArrayLike

from plasticity_jax import Claim, Figure, Findings, Settings, mean_sd, replace
from plasticity_jax.papers.stimulus_response import figures
from plasticity_jax.papers.stimulus_response.bitmaps import glyph
from plasticity_jax.papers.stimulus_response.feedback import Trial, show
from plasticity_jax.papers.stimulus_response.model import StimulusResponse
from plasticity_jax.papers.stimulus_response.records import Memory
from plasticity_jax.papers.stimulus_response.sheets import upstream
from plasticity_jax.papers.stimulus_response.studies.runs import Found, sem, stacked

_LETTER, _HAND = glyph("A"), glyph("right")


def _show(model: StimulusResponse, memory: Memory, origin: str, seed: int, ms: float) -> Trial:
    return jax.device_get(show(model, memory, _LETTER, _HAND, origin, persistence=ms, seed=seed))


def _rt(model: StimulusResponse, memory: Memory, seed: int, tests: int) -> float:
    """Return the mean time to the whole hand, unmasked. A miss counts as the timeout."""
    recall = partial(model.recall, memory, _LETTER, seed=seed, window=model.timeout, until=_HAND)
    found = [recall(trial=k).latency for k in range(tests)]
    return float(np.minimum(np.asarray(found)[:, _HAND].max(1), model.timeout).mean())


def _instructed(seeds: np.ndarray, ms: float, **changes: float) -> Found:
    """Teach A to blank networks, with the stimulus masked after `ms`."""
    model = replace(StimulusResponse(), changes)

    def one(seed: int) -> dict[str, ArrayLike]:
        trial = _show(model, model.blank(), "instruction", seed, ms)
        connected = upstream(model.fields, trial.memory.w, _HAND.ravel())[0]
        learned = _rt(model, trial.memory, seed, 1) < model.timeout
        return dict(time=trial.time, learned=learned, pixels=100 * connected.sum() / _LETTER.sum())

    return stacked([one(seed) for seed in seeds])


def _executed(seeds: np.ndarray, runs: int, origin: str, ms: float, p: float) -> Found:
    """Teach A once, and then only show it, so that any pull comes from the network itself."""
    model = StimulusResponse(p=p)

    def one(seed: int) -> dict[str, ArrayLike]:
        memories = [_show(model, model.blank(), "instruction", seed, np.inf).memory]
        for _ in range(runs - 1):
            memories.append(_show(model, memories[-1], origin, seed, ms).memory)
        counts = np.array([np.count_nonzero(x.tree, 1) for x in memories])
        drop = _rt(model, memories[0], seed, 8) - _rt(model, memories[-1], seed, 8)
        growth = counts[-1, 1] - counts[0, 1]
        return dict(kept=counts.sum(1), n1=counts[:, 1], growth=growth, drop=drop)

    return stacked([one(seed) for seed in seeds])


def _recursion(seeds: np.ndarray, found: Found) -> list[Claim]:
    model, kept = StimulusResponse(), found["kept"]
    blank = [_show(model, model.blank(), "any", seed, np.inf) for seed in seeds]
    enabled = max(int((trial.enabled >= 0).sum()) for trial in blank)
    return [
        claim := Claim(
            id="SR-recursive",
            kind="extension",
            statement="If every active neuron pulls on its inputs, recall sets learning off again",
            published="likely, not simulated (4.2)",
            criterion="one showing of a learned stimulus adds neurons in 90% of networks",
            measured={
                "neurons kept": mean_sd(kept[:, 0]),
                "after one showing": mean_sd(kept[:, 1]),
                f"after {kept.shape[1] - 1}": mean_sd(kept[:, -1]),
            },
            n=len(seeds),
            passed=(kept[:, 1] > kept[:, 0]).mean() >= 0.9,
        ),
        claim.control(
            id="SR-recursive-untrained",
            statement="In a blank network the same stimulus sets off no pull",
            criterion="no neuron is enabled, in any network",
            measured={"enabled": enabled},
            passed=enabled == 0,
        ),
    ]


def _training(seeds: np.ndarray) -> list[Claim]:
    def halved(id: str, note: str = "", **changes: float) -> Claim:
        whole = _instructed(seeds, np.inf, **changes)
        ms = float(whole["time"].mean() / 2)
        cut = _instructed(seeds, ms, **changes)
        return Claim(
            id=id,
            kind="extension",
            variant_of="SR-persistence" if changes else None,
            statement="Training needs the stimulus until activity has crossed the network",
            published="argued, not simulated (7)",
            criterion="A is learned in 90% of networks, and in at most 10% if it is masked halfway "
            "through the mean time that this takes",
            measured={
                "learned (%)": 100 * whole["learned"].mean(),
                "masked after (ms)": ms,
                "then learned (%)": 100 * cut["learned"].mean(),
                "pixels in the tree (%)": cut["pixels"].mean(),
            },
            n=len(seeds),
            passed=whole["learned"].mean() >= 0.9 and cut["learned"].mean() <= 0.1,
            fitted=[f"{name} = {value}" for name, value in changes.items()],
            note=note,
        )

    brief = {d: _instructed(seeds, 40.0, update_delay=d)["learned"].mean() for d in (2, 5)}
    volley = (
        "At +2 one volley of spikes builds a tree, and the sustained firing of section 3.5 keeps a "
        "sheet active after its input has stopped."
    )
    failing = "Without sustained firing some networks fail even unmasked, within the 1 s limit."
    return [
        halved("SR-persistence", volley),
        halved("SR-persistence-late", update_delay=5),
        halved("SR-persistence-unsustained", failing, update_delay=5, sustained_rate=0),
        Claim(
            id="SR-persistence-retinal",
            kind="extension",
            statement="Only fast learning fits into the 40 ms of retinal persistence",
            published="argued, not simulated (7)",
            criterion="masked after 40 ms, 90% of networks learn A at +2, and at most 10% at +5",
            measured={f"learned at +{d} (%)": 100 * x for d, x in brief.items()},
            n=len(seeds),
            passed=brief[2] >= 0.9 and brief[5] <= 0.1,
        ),
    ]


def _masking(found: dict[str, Found]) -> list[Claim]:
    whole, long, short = found.values()
    lost = whole["drop"] - short["drop"]
    fewer = short["growth"].mean() < whole["growth"].mean() / 2
    claim = partial(Claim, kind="extension", published="argued, not simulated (7)", n=len(lost))
    growth = {name: mean_sd(x["growth"]) for name, x in found.items()}
    return [
        claim(
            id="SR-persistence-masking",
            statement="Masking the stimulus interferes with the gains of practice by execution",
            criterion="at p = 0.5, a mask after 80 ms halves the growth of L1, and lessens the "
            "drop of the reaction time by over 2 SEM; qualitatively, the first",
            measured={"drop (ms)": {name: mean_sd(x["drop"]) for name, x in found.items()}},
            passed=fewer and lost.mean() > 2 * sem(lost),
            qualitative=fewer,
        ),
        claim(
            id="SR-persistence-180",
            statement="A stimulus that lasts 180 ms is enough for practice by execution",
            criterion="at p = 0.5, L1 grows by at least 90% of what it does unmasked, which is "
            "more than 2 SEM",
            measured={"new L1 neurons": growth},
            passed=whole["growth"].mean() > 2 * sem(whole["growth"])
            and long["growth"].mean() >= 0.9 * whole["growth"].mean(),
        ),
    ]


def feedback(settings: Settings) -> Findings:
    """Let the network's own activity send the pull, and mask the stimulus."""
    seeds, runs = settings.seeds(12, quick=2), settings.pick(15, 5)
    masks = {"unmasked": np.inf, "masked at 180 ms": 180.0, "masked at 80 ms": 80.0}
    masked = {name: _executed(seeds, runs, "response", ms, 0.5) for name, ms in masks.items()}
    origins = {"any active neuron": "any", "the response": "response"}
    pulled = {name: _executed(seeds, runs, x, np.inf, 1.0) for name, x in origins.items()}
    claims = [*_recursion(seeds, pulled["any active neuron"]), *_training(seeds), *_masking(masked)]
    panels = {
        "Neurons kept, p = 1": {f"pull from {k}": x["kept"] for k, x in pulled.items()},
        "Neurons in L1, p = 0.5": {name: x["n1"] for name, x in masked.items()},
    }
    caption = (
        "After one instruction, A is only shown, and the network's own spikes send the pull. Left: "
        "by its origin. Right: from the response, by the duration of the stimulus. Mean and "
        "standard error over networks."
    )
    return Findings(claims, [Figure("feedback", caption, figures.courses, panels, (7.0, 3.4))])
