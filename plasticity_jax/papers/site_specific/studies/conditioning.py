"""The conditioning task, in open and in closed loop."""

import jax
import numpy as np

from plasticity_jax import Array, Claim, Figure, Findings, Settings, jit, mean_sd, precise, replace
from plasticity_jax.papers.site_specific import figures
from plasticity_jax.papers.site_specific.model import Conditioning

_CHOSEN = "all values of the task are chosen"
_NORMALISED = "added normalisation at stage one: weights non-negative, with a sum of 1"
_DECAY = "added use-dependent decay at stage two"
_BOUNDS = "added bounds of 0 and 1 at stage two"
_FLOOR = "added floor at 0"
_TEST = "correlated share > 0.8, right CS > 0.8 and wrong CS < 0.1"


@precise
@jit
def _each(agent: Conditioning, seeds: np.ndarray) -> dict[str, Array]:
    return jax.lax.map(agent, seeds)


def _run(seeds: np.ndarray, **changes: float | str) -> dict[str, np.ndarray]:
    """Run one agent per seed. Agents that differ in numbers only share a compilation."""
    found = _each(replace(Conditioning(), **changes), seeds)
    return {name: np.asarray(values) for name, values in found.items()}


def _diverged(run: dict[str, np.ndarray]) -> int:
    return int((~np.isfinite(run["right"])).sum())


def _learned(run: dict[str, np.ndarray]) -> bool:
    share, right, wrong = (run[k].mean() for k in ("share", "right", "wrong"))
    return bool(share > 0.8 and right > 0.8 and wrong < 0.1)


def _bare(seeds: np.ndarray) -> Claim:
    run = _run(seeds, normalise=False, use_decay=0.0, w_min=-np.inf, w_max=np.inf)
    return Claim(
        id="conditioning-bare",
        kind="extension",
        variant_of="conditioning",
        statement="The paper's rule solves the task with nothing added",
        published="Proposed, not run",
        criterion=_TEST,
        measured={"runs that diverge": _diverged(run)},
        n=len(seeds),
        passed=_learned(run),
        fitted=[_CHOSEN],
        note="Hebbian learning in stage one has no limit, and drives stage two ever harder.",
    )


def open_loop(settings: Settings) -> Findings:
    """The US comes whatever the agent does."""
    seeds = settings.seeds(10)
    runs = dict(
        full=_run(seeds),
        rule_alone=_run(seeds, use_decay=0.0),
        unpaired=_run(seeds, paired=0.0),
        fast_site=_run(seeds, site="fast"),
        unnormalised=_run(seeds, normalise=False),
        unbounded=_run(seeds, w_min=-np.inf, w_max=np.inf),
    )
    undone = dict(rule_alone=_DECAY, unnormalised=_NORMALISED, unbounded=_BOUNDS)

    def claim(id: str, name: str, statement: str, control: bool = False, note: str = "") -> Claim:
        share, right, wrong = (runs[name][k] for k in ("share", "right", "wrong"))
        return Claim(
            id=id,
            kind="control" if control else "extension",
            variant_of=None if name == "full" else "conditioning",
            statement=statement,
            published=None if control else "Proposed, not run",
            criterion=f"fails: {_TEST}" if control else _TEST,
            measured={
                "share": mean_sd(share),
                "right CS": mean_sd(right),
                "wrong CS": mean_sd(wrong),
            },
            n=len(seeds),
            passed=_learned(runs[name]) != control,
            fitted=[x for x in (_CHOSEN, _NORMALISED, _DECAY, _BOUNDS) if x != undone.get(name)],
            note=note,
        )

    claims = [
        claim("conditioning", "full", "The agent finds the correlated inputs and the right CS"),
        claim(
            "conditioning-rule-alone",
            "rule_alone",
            "Without the added decay, the rule still weakens the wrong stimuli",
            note="The window integrates to zero, so an uncorrelated stimulus keeps its weight.",
        ),
        claim("conditioning-unbounded", "unbounded", "It needs no bounds at stage two"),
        _bare(seeds),
        claim(
            "conditioning-no-normalisation",
            "unnormalised",
            "With only a floor at 0 in place of the normalisation, the agent fails",
            True,
            note="The weights of stage one keep growing, and the right CS loses what it gained.",
        ),
        claim("conditioning-unpaired", "unpaired", "A US at random times teaches no CS", True),
        claim("conditioning-fast-site", "fast_site", "Stage one needs its slow site", True),
    ]
    data = {
        name: dict(
            share=run["share_course"].mean(0),
            weights=run["weight_course"].mean(0),
        )
        for name, run in runs.items()
    }
    caption = "Conditioning in open loop, as means over seeds."
    return Findings(
        claims, [Figure("conditioning", caption, figures.conditioning, data, (9.0, 3.2))]
    )


def closed_loop(settings: Settings) -> Findings:
    """An early response removes the US. There is no upper bound and no decay."""
    seeds, free = settings.seeds(10), dict(use_decay=0.0, w_max=np.inf)
    runs = [_run(seeds, closed_loop=closed, **free) for closed in (1.0, 0.0)]
    us, latency, w = (np.stack([x[k] for x in runs]) for k in ("us", "latency", "weight_course"))
    w = w[..., 0]
    early, late = np.median(latency[..., :100], -1), np.median(latency[..., -100:], -1)
    first, last = w[..., 99] - Conditioning().w0, w[..., -1] - w[..., -101]
    us_late = 100 * us[..., -100:].mean(-1)
    test = (
        "the median response follows the US in the first 100 trials and precedes it in the last "
        "100; there the US comes in under 10% of trials, and the weight grows by under 10% of its "
        "growth in the first 100"
    )

    def claim(k: int, id: str, statement: str) -> Claim:
        anticipates = early[k].mean() > 0 > late[k].mean()
        stops = us_late[k].mean() < 10 and abs(last[k].mean()) < 0.1 * first[k].mean()
        return Claim(
            id=id,
            kind="control" if k else "extension",
            variant_of="conditioning-closed" if k else None,
            statement=statement,
            published=None if k else "Proposed, not run",
            criterion="late growth is at least 10% of early growth" if k else test,
            measured={
                "early response (ms)": mean_sd(early[k]),
                "late response (ms)": mean_sd(late[k]),
                "late US (% of trials)": mean_sd(us_late[k]),
                "early growth": mean_sd(first[k]),
                "late growth": mean_sd(last[k]),
            },
            n=len(seeds),
            passed=last[k].mean() >= 0.1 * first[k].mean() if k else anticipates and stops,
            fitted=[_CHOSEN, _NORMALISED, _FLOOR],
        )

    loose = _run(seeds, normalise=False, closed_loop=1.0, **free)
    claims = [
        claim(0, "conditioning-closed", "The agent comes to avoid the US, and learning then stops"),
        claim(1, "conditioning-closed-opened", "If the response has no effect, nothing stops it"),
        Claim(
            id="conditioning-closed-no-normalisation",
            kind="control",
            variant_of="conditioning-closed",
            statement="Without the normalisation, the US is not avoided for long",
            criterion="the US comes in 10% or more of the last 100 trials",
            measured={
                "late US (% of trials)": mean_sd(100 * loose["us"][:, -100:].mean(1)),
                "runs that diverge": _diverged(loose),
            },
            n=len(seeds),
            passed=loose["us"][:, -100:].mean() >= 0.1,
            fitted=[_CHOSEN, _FLOOR],
        ),
    ]
    data = dict(us=us.mean(1), latency_ms=np.median(latency, 1), weight=w)
    caption = "Conditioning in closed loop, with no bound on the weight, against the open loop."
    return Findings(claims, [Figure("closed_loop", caption, figures.closed_loop, data, (9.0, 3.0))])
