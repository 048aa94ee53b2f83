"""Write a rule as the parameters of the NEST synapse that equals it.

NEST scales its pair rules by the upper bound: a pair adds `lambda * (1 - w / Wmax)**mu_plus` to `w
/ Wmax`, and depression is `alpha` times as strong. Ours add `a_plus * (w_max -
w)**mu_plus` to `w`. So `lambda = a_plus * w_max**(mu_plus - 1)`, and hard bounds are the case
`mu = 0`.
"""

from plasticity_jax.core.rule import Rule
from plasticity_jax.exporting.synapse import Settings
from plasticity_jax.rules.bounds import Clip, PowerLaw, SoftBounds
from plasticity_jax.rules.stdp import InhibitorySTDP, PairSTDP, TripletSTDP
from plasticity_jax.support.errors import InputError, warn
from plasticity_jax.support.paths import parameters

Match = tuple[str, dict[str, float], dict[str, float]]
"""NEST's model, its parameters, and those that NEST keeps in the postsynaptic neuron."""

_NO_BOUND = 2.0**40  # The upper bound of a rule that has none.
_PAIRS = dict(all="stdp_synapse", nearest="stdp_nn_symm_synapse", adjacent="stdp_nn_restr_synapse")
_QUIRKS = dict(
    stdp_nn_symm_synapse="This model acts as if there had been a pre spike at 0 ms.",
    stdp_nn_restr_synapse="This model acts as if there had been a pre spike at 0 ms, and after a "
    "tie it counts other spikes as neighbours.",
    vogels_sprekeler_synapse="At Wmax, this model clips between the two terms of a pre spike.",
)
_SOURCE = '''"""{title} for NEST, exported by plasticity_jax.

    connect(inputs, cells, "all_to_all")

{notes}
"""

import itertools

import nest
import numpy as np

MODEL = {model!r}
SYNAPSE = {synapse!r}
NEURON = {neuron!r}  # NEST keeps these in the postsynaptic neuron.
SIGNED = ("weight", "Wmax")


def connect(source, target, conn_spec=None, name=None, sign={sign}, **syn_spec):
    """Make the synapses, as a new model `name`. `syn_spec` goes to `nest.Connect`.

    The rule's weights are magnitudes. NEST's are those times `sign`, and -1 makes them inhibit.
    So does a negative `weight` or `Wmax`.
    """
    given = [syn_spec[key] for key in SIGNED if key in syn_spec]
    if any(np.any(np.less(x, 0)) for x in given if not isinstance(x, nest.Parameter)):
        sign = -1
    if sign not in {signs}:
        raise ValueError(f"For {{MODEL}}, sign must be in {signs}.")
    steps = SYNAPSE["delay"] / nest.resolution
    if "delay" not in syn_spec and abs(steps - round(steps)) > 1e-6:
        raise ValueError(f"NEST's resolution would round the delay of {{SYNAPSE['delay']:g}} ms.")
    check_shared(target)
    names = (f"exported_{{k}}" if k else "exported" for k in itertools.count())
    name = name or next(x for x in names if x not in nest.synapse_models)
    own = dict(SYNAPSE)
    for values in (own, syn_spec) if sign < 0 else ():
        values.update({{key: negative(values[key]) for key in SIGNED if key in values}})
    nest.CopyModel(MODEL, name, own)
    target.set(NEURON)
    nest.Connect(source, target, conn_spec, syn_spec | dict(synapse_model=name))
    return nest.GetConnections(source, target, name)


def negative(weight):
    """Return minus the magnitude. NEST counts 0 as positive, so that becomes a little less."""
    if isinstance(weight, nest.Parameter):
        return -1e-300 - (weight**2) ** 0.5
    return (-1e-300 - np.abs(weight)).tolist()


def check_shared(target):
    """Refuse to change a neuron's trace that its other plastic synapses read."""
    in_use = [x for x in nest.synapse_models if nest.GetDefaults(x)["num_connections"]]
    for key, value in NEURON.items():
        differs = np.atleast_1d(target.get(key)) != value
        # Those that read it have a window of their own.
        marks = {{"tau_plus", "tau"}} if key == "tau_minus" else {{"tau_plus_triplet"}}
        for model in in_use:
            if differs.any() and marks & set(nest.GetDefaults(model)):
                cells = nest.NodeCollection(sorted(np.array(target.tolist())[differs].tolist()))
                if len(nest.GetConnections(target=cells, synapse_model=model)):
                    raise ValueError(
                        f"NEST keeps one {{key}} in a neuron. This rule needs {{value:g}} ms, and "
                        f"the target's {{model!r}} synapses use another. Give both rules the same."
                    )
'''


def _pair(p: dict[str, float], pairing: str, bounds: Rule, b: dict[str, float]) -> Match:
    """Match a pair rule, from its parameters `p` and those of its bounds, `b`."""
    if p["a_plus"] == 0:
        raise InputError("NEST gives depression as a multiple of potentiation, and a_plus is 0")
    if type(bounds) is PowerLaw:
        if pairing != "all":
            raise InputError("NEST has a power law only for pairing='all'")
        up, down = p["a_plus"] * b["w_ref"] ** (1 - b["mu"]), p["a_minus"]
        model, own = "stdp_pl_synapse_hom", dict(mu=b["mu"])
    else:
        usual = 1.0 if type(bounds) is SoftBounds else 0.0
        model, own = _PAIRS[pairing], {k: b.get(k, usual) for k in ("mu_plus", "mu_minus")}
        up, down = (p[f"a_{k}"] * b["w_max"] ** (own[f"mu_{k}"] - 1) for k in ("plus", "minus"))
        own["Wmax"] = b["w_max"]
    synapse = {"lambda": up, "alpha": down / up, "tau_plus": p["tau_plus"]}
    return model, synapse | own, dict(tau_minus=p["tau_minus"])


def _numbers(stage: Rule) -> dict[str, float]:
    found = {k: x.value for k, x in parameters(stage).items() if not x.static}
    if arrays := [k for k, x in found.items() if getattr(x, "ndim", 0)]:
        raise InputError(f"its parameter {arrays[0]} is an array, not one number")
    return {name: float(x) for name, x in found.items() if x is not None}


def _match(rule: Rule, bounds: Rule) -> Match:
    p, b = _numbers(rule), _numbers(bounds)
    if b.get("w_min", 0) != 0 or b.get("w_max") == 0:
        raise InputError(
            "NEST's weights lie between 0 and a positive w_max. For inhibition, export the "
            "magnitudes, and give `connect` sign=-1"
        )
    if negative := [name for name, x in p.items() if x < 0]:
        raise InputError(f"{negative[0]} is negative, and NEST would then miss a bound")
    b["w_max"] = min(b.get("w_max", _NO_BOUND), _NO_BOUND)
    if isinstance(rule, PairSTDP):
        return _pair(p, rule.pairing, bounds, b)
    if type(bounds) is not Clip or getattr(rule, "pairing", "all") != "all":
        raise InputError(f"NEST has {type(rule).__name__} only with hard bounds, and for all pairs")
    if isinstance(rule, InhibitorySTDP):
        return "vogels_sprekeler_synapse", p | dict(Wmax=b["w_max"]), dict(tau_minus=p["tau"])
    names = dict(Aplus="a2_plus", Aplus_triplet="a3_plus", Aminus="a2_minus")
    names |= dict(Aminus_triplet="a3_minus", tau_plus="tau_plus", tau_plus_triplet="tau_x")
    synapse = {theirs: p[ours] for theirs, ours in names.items()} | dict(Wmax=b["w_max"])
    neuron = dict(tau_minus=p["tau_minus"], tau_minus_triplet=p["tau_y"])
    return "stdp_triplet_synapse", synapse, neuron


def source(rule: Rule, settings: Settings, title: str) -> str:
    """Return the module's text. Where NEST must depart from what was asked, warn and note it."""
    first, *rest = rule.stages
    only_bounds = len(rest) <= 1 and all(type(x) in (Clip, SoftBounds, PowerLaw) for x in rest)
    if type(first) not in (PairSTDP, TripletSTDP, InhibitorySTDP) or not only_bounds:
        raise InputError(
            "no NEST synapse equals it. Those that match are PairSTDP, TripletSTDP and "
            "InhibitorySTDP, with at most one stage of bounds. Brian2 takes most other rules"
        )
    if settings.axonal_delay:
        raise InputError("NEST's delay is dendritic, so it has no axonal_delay")
    model, synapse, neuron = _match(first, rest[0] if rest else Clip(0.0, _NO_BOUND))
    delay = settings.dendritic_delay or settings.dt
    possible = {
        "NEST stops weights at 0, although this rule has no bounds.": not rest,
        f"NEST has ties='ignore', not {settings.ties!r}.": settings.ties != "ignore",
        "NEST has learn_first=True.": not settings.learn_first,
        f"NEST needs a dendritic delay, so it is {delay:g} ms.": not settings.dendritic_delay,
    }
    if departures := [text for text, applies in possible.items() if applies]:
        warn(" ".join(departures))
    notes = ["NEST changes a weight at pre spikes only.", *departures, _QUIRKS.get(model, "")]
    return _SOURCE.format(
        title=title,
        notes="\n".join(filter(None, notes)),
        model=model,
        synapse=synapse | dict(weight=settings.w0, delay=delay),
        neuron=neuron,
        sign=-1 if type(first) is InhibitorySTDP else 1,
        signs=(1, -1) if "Wmax" in synapse else (1,),  # The power law has no negative weights.
    )
