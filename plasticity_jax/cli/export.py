"""The `export` command.

Its rule may come from a `fit.json`. That file holds a rule's name and its fitted values, but no
code, so the rule is built anew and given those values. The file does not say which bounds it had:
they are told by their parameters.
"""

import json
import math
from pathlib import Path
from typing import Annotated

import plasticity_jax as pj
from plasticity_jax import registry
from plasticity_jax.cli.options import Words, argument, option
from plasticity_jax.cli.rules import (
    DELAYS,
    LIMITS,
    SHORT_TERM,
    configured,
    learning_rule,
    load,
    sort_words,
)
from plasticity_jax.cli.values import Value
from plasticity_jax.support.errors import InputError, unknown

_SYNAPSE = ("w0", "ties", *DELAYS, "learn_first", "dt")


def command(
    rule: Annotated[str, argument("RULE", "One that `list` shows, FILE.py:NAME, or a fit.json.")],
    to: Annotated[str, option("brian2|nest", "The simulator.")],
    values: Annotated[
        Words,
        argument(
            "name=value", f"The rule's parameters, preset, bounds, {', '.join(LIMITS + _SYNAPSE)}."
        ),
    ] = None,
    fitted: Annotated[
        str | None,
        option(
            "NAME",
            "Which rule of a fit.json, if not the best. FILE.py:NAME for one of your own.",
            "--rule",
        ),
    ] = None,
    group: Annotated[str | None, option("NAME", "Which group of a fit.json.")] = None,
) -> None:
    """Print a rule as Python source for Brian2 or NEST."""
    from_fit = rule.lower().endswith(".json")
    if not from_fit and (fitted or group):
        raise InputError("--rule and --group choose within a fit.json.")
    model, settings = _from_fit(Path(rule), fitted, group) if from_fit else (_load(rule), {})
    changes, given, _ = sort_words(rule, model, values, _SYNAPSE)
    if from_fit and "preset" in changes:
        raise InputError("A preset would replace the fitted values. Name the rule instead.")
    model = configured(model, changes, "none" if from_fit or ".py:" in rule else "hard")
    print(pj.export(model, to, **settings | given), end="")  # pyright: ignore[reportArgumentType]


def _load(name: str) -> "pj.Rule":
    return learning_rule(load(name), "it cannot be exported")


def _from_fit(
    path: Path, name: str | None, group: str | None
) -> "tuple[pj.Rule, dict[str, Value]]":
    """Return the rule of a fit.json, and the settings under which it was fitted."""
    try:
        whole = json.loads(path.read_text(encoding="utf-8"))
        if whole["format"] != 1:
            raise InputError(f"{path} has format {whole['format']}. This version reads format 1.")
        fits = {str(one["rule"]): one for one in whole.get("fits", [whole])}
        known = {
            k: (dict(x["parameters"]), dict(x["settings"]), dict(x.get("groups", {})))
            for k, x in fits.items()
        }
        chosen = str(whole["rule"])
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is not a fit.json, as `fit` writes it.") from None
    if name is not None and (len(fits) > 1 or ".py:" not in name):
        chosen = next((x for x in (name, name.rpartition(":")[2]) if x in fits), name)
    if chosen not in known:
        raise unknown(f"rule in {path}:", chosen, fits)
    values, settings, groups = known[chosen]
    if groups and group is None:
        raise InputError(f"{path} has the groups {', '.join(groups)}. Choose one with --group.")
    if group is not None and group not in groups:
        raise unknown("group", group, groups)
    values = dict(values if group is None else groups[group])
    # A fitted delay stands among the parameters, but belongs to the synapse.
    settings |= {k: values.pop(k) for k in DELAYS if k in values and settings.get(k) is not None}
    rule = _rebuilt(name or chosen, name is not None, values)
    return rule, {key: settings[key] for key in _SYNAPSE if key in settings}


def _rebuilt(name: str, named_by_user: bool, values: dict[str, Value]) -> "pj.Rule":
    """Build the rule with exactly these parameters. Only the user, never the file, names code."""
    from plasticity_jax.fitting.space import short_names

    own = "If it is your own, give it with --rule FILE.py:NAME."
    if name in (*registry.RULES, *SHORT_TERM) or (named_by_user and ".py:" in name):
        rule = _load(name)
    else:
        named = [getattr(pj, x, None) for x in name.split(" + ")]  # As in `PairSTDP + Clip`.
        kinds = [x for x in named if isinstance(x, type) and issubclass(x, pj.Rule)]
        if kinds != named:
            raise InputError(f"The fitted rule {name!r} is not in the catalogue. {own}")
        try:
            rule = pj.chain(*(kind() for kind in kinds)) if len(kinds) > 1 else kinds[0]()
        except TypeError:
            raise InputError(f"The fit does not say how to build {name!r}. {own}") from None
    for model in (rule, pj.chain(rule, pj.Clip()), pj.chain(rule, pj.SoftBounds())):
        paths, now = {end: path for path, end in short_names(model).items()}, pj.parameters(model)
        if paths.keys() == values.keys():
            for key, x in values.items():
                if x is None and now[paths[key]].value is not None:  # JSON writes inf as null.
                    values[key] = -math.inf if key.endswith("_min") else math.inf
            return pj.replace(model, {paths[key]: x for key, x in values.items()})
    raise InputError(f"The fit's parameters are not those of {name!r}. {own}")
