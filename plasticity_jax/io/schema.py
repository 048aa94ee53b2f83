"""What the columns of users' tables mean: their spellings, units and roles, for every reader.

A name such as `Pairing frequency (Hz)` is split into a stem, `pairing_frequency`, and a unit. A
schema is a list of `Column`s, and the name is the first whose spellings match the stem and whose
unit can be converted from the name's. To teach the readers a new spelling, add it here.

Order therefore matters, and so does the schema: `t` is the time of a pulse in `TRAINS` and of a
spike in `SPIKES`. Spellings are written for the form that `key` gives, in lower case and with
underscores. A role such as `burst_period_s` ends in a unit because it is also the name that the
manual suggests; its values are converted to the `Column`'s own unit.
"""

import functools
import re
import unicodedata
from typing import NamedTuple

from plasticity_jax.support import units

ANY = "any"
"""In place of a unit, for a column such as a label, whose name may end in anything."""


class Column(NamedTuple):
    """One thing that a column can be.

    Attributes:
        role: What the readers call it, and what users write in `columns=` and `constants=`.
        unit: What its values are converted to. Empty for a count.
        spellings: A regular expression for the whole stem of its name.
        hint: A looser one, for part of a name. It is used only to propose a mapping.
        lists: Whether a cell may hold several numbers.
    """

    role: str
    unit: str
    spellings: str
    hint: str = ""
    lists: bool = False


Schema = tuple[Column, ...]


def _word(words: str) -> str:
    """Match a stem that has one of these words anywhere in it."""
    return rf"(.*_)?({words})\d*(_.*)?"


_ID = r"(_?(ids?|no|number|index|idx|name))?"
_COUNT = r"(n|num|no|number)(_of)?_?"
_RATE = r"(freq|frequency|rate)"
_SPIKES = r"(syn(aptic)?)?(_spikes?)?(_times?)?"
_TIME = r"(spike_?)?(t|ts|times?|timestamps?)(_?\d+)?|zeit|temps|時間|时间|時刻"
PLACES = r"soma|dend|axon|spine|apical|basal|pre|post|cell"
"""Sites whose names may follow `t` and `v` with no gap, as in `tsoma` and `vsoma`."""

_SENDER = rf"(senders?|neurons?|cells?|units?|nodes?|clusters?|sources?){_ID}|i|gids?"

# Words such as `mean` and `EPSP` may stand on either side of an outcome's name.
_SUBJECT = r"mean|avg|average|synaptic|weight|[ei]ps[pc]|amplitude|slope|in"
_CHANGE = (
    r"(d|δ|delta)_?(w|weight|[ei]ps[pc])(_w0?)?(_frac(tion)?)?|delta|δ"
    rf"|((frac|fractional|rel|relative)_)?(({_SUBJECT})_)*change(_frac(tion)?|_from_baseline)?"
)
_RATIO = (
    r"(w_)?ratio|(ratio_)?(after_(over_)?before|post_(over_)?pre)(_ratio)?|fold(_change)?"
    r"|norm|normali[sz]ed|baseline_percent|of_(baseline|control)"
)


def _outcome(words: str) -> str:
    """Match the name of an outcome, as in `mean_epsp_change`."""
    return rf"(({_SUBJECT})_)*({words})(_({_SUBJECT}))*"


def _spread(words: str) -> str:
    """Match the name of an error, which may say what it is the error of, as in `sem_of_ratio`."""
    either = rf"{_CHANGE}|{_RATIO}|{_SUBJECT}|response"
    return rf"(({either})_)*({words})(_(of|the|cells|{either}))*(_(over|across)_.*)?"


_SEM = _spread(r"s_?e_?m|se|std?_?err(or)?|standard_error|err(or)?")
_SD = _spread(r"s_?d|std|std?_?dev|standard_deviation")

# Columns that any table may have.
ROW = Column("row", ANY, r"row|sample|unnamed_\d+(_\d+)?|level_0")
REMARK = Column("remark", ANY, r"(notes?|comments?|remarks?)(_\d+)?")
SWEEP = Column("sweep", "", rf"(sweep|trial|episode|run|rep|repeat|repetition){_ID}")
TREATMENT = Column(
    "treatment",
    ANY,
    _word(
        r"conditions?|groups?|drugs?|treatments?|treated|blockers?|(ant)?agonists?|inhibitors?"
        r"|pharmacology|genotype|strain|solution|dose|conc|concentration|location|pathway"
        r"|cell_?type|d?_?ap[v5]|mk_?801|dopamine"
    ),
)

_LABELS = (
    Column("condition", ANY, "condition|label|group"),
    Column("cell", ANY, rf"(cell|neuron){_ID}|(pair|connection|synapse)_?id"),
    SWEEP,
    Column("n", "", rf"n|{_COUNT}cells|cells|sample_size"),
)
_FREQUENCY = Column(
    "freq_hz", "Hz", rf"(pair(ing)?_)?(f|{_RATE})", hint=r"freq|(^|_)(hz|rate)(_|$)"
)

CONDITIONS: Schema = (
    *_LABELS,
    Column("animal", ANY, rf"(animal|mouse|rat|subject|culture)(_?(nr|num|code))?{_ID}"),
    Column("sem", "%", _SEM, hint=r"(^|_)(sem|se|stderr|err|error)(_|$)"),
    Column("sd", "%", _SD),
    # The protocol.
    Column("pre_ms", "ms", rf"(t_)?pre{_SPIKES}", lists=True),
    Column("post_ms", "ms", rf"(t_)?post{_SPIKES}", lists=True),
    Column(
        "burst_period_s",
        "ms",
        r"(inter_?)?(burst|repeat|repetition)_(period|interval)|period|ibi",
        hint=r"period|ibi|inter_?(sweep|burst|train)",
    ),
    Column(
        "lag_ms",
        "ms",
        r"(time_)?lag(_first_(ap|spike))?|delta_?t|δ_?t|dt|(spike_)?timing"
        r"|((lag|dt|δt|delta_t)_)?(t_?)?(pre_(minus_)?(t_?)?post|post_(minus_t?_?|t_?)pre)",
        hint=r"(^|_)(dt|lag|delay|timing|offset|delta_?t|δt|isi)\d*(_|$)",
    ),
    _FREQUENCY,
    Column(
        "burst_hz",
        "Hz",
        rf"(intra_?|within_)?burst_(hz|{_RATE})|(post_?)?(b?aps?|spikes?|post)_{_RATE}|b?ap_hz",
    ),
    Column("repeat_hz", "Hz", rf"(rep|repeat|repetition)_(hz|{_RATE})"),
    Column(
        "pairs_per_burst",
        "",
        rf"({_COUNT})?(pairs|pairings|spikes|pulses)_(per_)?burst|burst_size",
        hint=r"(stim|pulse|spike|pair)\w*_(train|burst)|(train|burst)_(size|length)",
    ),
    Column("n_pre", "", rf"{_COUNT}(pre(syn(aptic)?)?(_spikes|_aps)?|eps[pc]s)|pre(_spike)?_count"),
    Column(
        "n_post",
        "",
        rf"{_COUNT}post(syn(aptic)?)?(_spikes|_aps)?|(post(_spike)?|ap)_count|{_COUNT}b?ap"
        rf"|({_COUNT})?(post_)?(b?aps|action_potentials)(_per_(burst|pairing))?",
    ),
    Column("n_bursts", "", rf"({_COUNT})?bursts", hint=rf"{_COUNT}(sweep|train|episode|block)"),
    Column("n_repeats", "", rf"({_COUNT})?(repeats|repetitions|reps)"),
    Column("n_pairs", "", rf"({_COUNT})?(pairs|pairings)", hint="pairing|pairs|trials|repet"),
    Column("lag_to_spike", "", r"lag_to_(post_)?(spike|ap)"),
    # Random spikes.
    Column("jitter_ms", "ms", r"(lag_)?jitter(_(sd|std|sigma))?"),
    Column("jitter_range_ms", "ms", r"(lag_)?jitter_(range|max)"),
    Column("poisson_hz", "Hz", rf"poisson(_{_RATE}|_hz)"),
    Column("pre_poisson_hz", "Hz", rf"(pre_poisson|poisson_pre)(_{_RATE})?"),
    Column("post_poisson_hz", "Hz", rf"(post_poisson|poisson_post)(_{_RATE})?"),
    Column("duration_s", "ms", "duration"),
    # What else the experiment varied. See `setting` for any other parameter.
    Column("w0", ANY, r"w_?0|w_init(ial)?|initial_(w|weight)"),
    Column("distance", "um", r"distance(_(from|to)_soma)?"),
    *(Column(f"{x}_delay", "ms", f"{x}_delay") for x in ("axonal", "dendritic")),
    Column(
        "holding_mV",
        "mV",
        r"v_?(h|hold(ing)?|clamp)|hold(ing)?|clamp_mv"
        r"|(hold(ing)?|held|clamp(ed)?)_(v|vm|potential|voltage)",
    ),
    # The outcome. With a percent sign, `dw` is `change_percent` and `ratio` is
    # `percent_of_baseline`. A bare `percent` does not say which.
    Column("dw", "%", _outcome(_CHANGE), hint="change|(^|_)dw"),
    Column("ratio", "%", _outcome(_RATIO), hint="(^|_)ratio|gain|norm"),
    Column("percent", "%", rf"(({_SUBJECT})_)*percent"),
    # A voltage trace for each row.
    *(Column(f"trace{x}", ANY, f"trace{x}") for x in ("", "_file", "_sheet", "_unit", "_baseline")),
    Column("trace_dt_ms", "ms", "trace_dt"),
    Column("trace_start_ms", "ms", "trace_start"),
    Column("rest_mV", "mV", "rest_mv"),
)
"""A table with a row for each condition, cell or sweep of long-term plasticity."""

OUTCOMES = ("dw", "ratio", "percent")
OUTCOME_NAMES = (
    "dw (0.25 for a rise by a quarter), ratio (1.25), change_percent (25) or "
    "percent_of_baseline (125)"
)


EITHER = "model."
"""Marks the name of a parameter that may be the rule's or the neuron's."""


def setting(name: str) -> str | None:
    """Return the parameter or signal that a name spells out, without its unit.

    >>> setting("rule.tau_plus (ms)"), setting("post.v"), setting("lag.ms")
    ('rule.tau_plus', 'signal.post.v', None)
    """
    owner, dot, rest = without_brackets(name).partition(".")
    name = re.sub(r"(?i)^post\.v$", "signal.post.v", owner.lower() + dot + "_".join(rest.split()))
    return name if re.fullmatch(r"(rule|neuron|model|signal\.\w+)\.\w[\w.]*", name) else None


def without_brackets(name: str) -> str:
    """Return a name without what it has in brackets."""
    return _BRACKETS.sub("", name).strip()


def alternatives(role: str | None) -> tuple[str | None, ...]:
    """Return the roles that give the same information as this one, itself included."""
    return next((x for x in (OUTCOMES, ("sem", "sd")) if role in x), (role,))


TRAINS: Schema = (
    *_LABELS,
    Column("sem", ANY, _SEM),
    Column("sd", ANY, _SD),
    Column("train", ANY, rf"(train|protocol|pattern){_ID}"),
    Column("pulse", "", rf"(pulse|stimulus){_ID}"),
    Column("t_ms", "ms", _TIME),
    _FREQUENCY,
    Column("amplitude", ANY, r"((mean|norm|normali[sz]ed|[ei]ps[pc])_)*(amplitude|response)"),
)
"""A table with a row for each response to a pulse, for short-term plasticity."""

OTHERS: Schema = (
    REMARK,
    TREATMENT,
    # Cell 1 of one animal is not cell 1 of the next.
    Column("origin", ANY, _word("(animal|mouse|rat|subject|slice|culture|coverslip|date|day)s?")),
    Column(
        "provenance",
        ANY,
        _word(
            r"(litter|sex|age|file(name)?|experimenter|rig|recording|session|id|check|quality)s?"
        ),
    ),
    # What an experimenter sets, and may also measure in each cell.
    Column("setting", ANY, _word("v?hold(ing)?|vh|temp(erature)?|intensity|distance|mg|ca")),
    Column(
        "burst",
        ANY,
        rf".*burst.*|({_COUNT})?(spikes|pulses|stims?|stimuli)(_(per|in|in_each))?"
        r"(_?(pairing|train|repeat))?|(spike|pulse)_count",
    ),
)
"""What the remaining columns of those two tables may be, which decides if rows are pooled."""

_PART = Column("part", ANY, rf"(site|compartment|channel|electrode|population){_ID}")
_INDEX = Column("index", "", r"ids?|idx|index")  # Of the rows, or of the neurons.
_VOLTAGE = Column("voltage", "mV", _word("v|vm|v_?mem|voltages?|potentials?"))
_SIGNAL = Column(
    "signal",
    ANY,
    _word(
        r"currents?(?!_clamp)|conductances?|weights?|calcium|cai|rates?|freq(uency)?|temperature"
        r"|ttl|trigger|i_?(na|k|ca|syn|inj|stim|ext|hold|cmd)"
        r"|g_?(na|k|ca|syn|exc?|inh?|ampa|nmda|gaba)"
    )
    + r"|d?[gi]_(?!cell|neuron|clamp)[a-z].*|ca|im",
)

SPIKES: Schema = (
    Column("time", "ms", rf"{_TIME}|spikes?|"),
    Column("sender", "", rf"{_SENDER}|indices|spike_(index|indices|clusters)"),
    *(_INDEX, ROW, REMARK, SWEEP, _PART),
    Column(
        "measure",  # A property of each spike.
        ANY,
        _word(
            r"isis?|iei|intervals?|durations?|(half_?)?widths?|tau|rise|decay|counts?|bins?|lags?"
            r"|delays?|periods?|amp|amplitudes?|heights?|thresholds?|peaks?(?!_time)"
        ),
    ),
    Column("train", "ms", _word("times?|timestamps?|spikes?|t") + "|pre|post"),
    *(_VOLTAGE, _SIGNAL, TREATMENT),
)
"""A table with a row for each spike."""

VOLTAGES: Schema = (
    Column("event", ANY, r"spike_?(t|ts|times?|timestamps?)(_.*)?|t_(ref|spike|last).*"),
    Column("time", "ms", rf"{_TIME}|(t|time)_\w+|t({PLACES})\w*|\w+_(time|t)(_\d+)?|"),
    Column("sender", "", _SENDER),
    *(_INDEX, ROW, REMARK, SWEEP, _PART, _VOLTAGE, _SIGNAL),
    # These usually mean a gating variable, a stimulus or a marker, but could mean a site.
    Column("state", "", r"(.*_)?([ghimnsuw]|ge|gi|ca|stim(ulus)?|spikes?|fired|step)(_?\d+)*"),
)
"""A table with a row for each sample of one or more voltages."""

_LOOKALIKES = str.maketrans("−–‐‑’", "----'", "\0\u200b\u200e\u200f\ufeff")
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_PERCENT = re.compile(r"(^|_)(in_)?(percent(age)?|per_cent|pct|perc)(?=_|$)")
# A last word, which may be followed by the number of a sweep: `time_s`, `time in s`, `time_s.1`.
_LAST_WORD = re.compile(r"(.*?)(?:[\s_/,.]+|^)(?:in[\s_])?([^\W\d_]+)([_.]\d+)?")
_SPREAD = re.compile(r"(?:±|\+/?-)\s*([^\s()\[\],]+)")


def clean(cell: str) -> str:
    """Strip a cell, and replace typographic signs and full-width digits with plain ones."""
    if cell.isascii() and "\0" not in cell:
        return cell.strip()
    return unicodedata.normalize("NFKC", cell).translate(_LOOKALIKES).strip()


def key(name: str) -> str:
    """Reduce a column name to lower-case words joined by underscores.

    >>> key(" Lag (ms) "), key("Change [%]")
    ('lag_ms', 'change_percent')
    """
    return "_".join(re.findall(r"[^\W_]+", clean(name).lower().replace("%", " percent ")))


class Heading(NamedTuple):
    """A column's name, taken apart.

    Attributes:
        stem: The name without its unit, as written.
        unit: One of `units.UNITS`, or None if the name states none.
        spread: The kind of error that the name states, as in `ratio ± SEM` or `dw (mean, SD)`.
    """

    stem: str
    unit: str | None
    spread: str


@functools.lru_cache(4096)
def heading(name: str) -> Heading:
    """Find the unit in a name: in brackets, as its last word, or as `%` anywhere.

    >>> [heading(x)[:2] for x in ("Time [sec]", "soma_mV", "V", "50 pA", "EPSP (%)")]
    [('Time', 's'), ('soma', 'mV'), ('V', None), ('50 pA', None), ('EPSP (%)', '%')]
    """
    spread = (_SPREAD.findall(name) or re.findall(r"(?i)\bs[.t]?d(?:ev)?\b", name) or [""])[0]
    name = re.sub(r"(?i)(?<= [pnμum]) (?=[avs]$)", "", clean(_SPREAD.sub("", name)))  # `Soma M V`
    for found in reversed(list(_BRACKETS.finditer(name))):
        for part in re.split(r"[;,]", found[1]):  # As in `lag (ms; post - pre)`.
            unit = units.symbol(re.sub(r"^\s*in\s", "", part))
            if unit and unit != "%":
                return Heading(name[: found.start()].rstrip() + name[found.end() :], unit, spread)
    if _PERCENT.search(key(name)):
        return Heading(name, "%", spread)
    bare = re.sub(r"\s*[(\[][^()\[\]]*[)\]]$", "", name)
    if (last := _LAST_WORD.fullmatch(bare)) and (unit := units.symbol(last[2])):
        stem = last[1] + (last[3] or "")
        # Some words are units only in brackets: `V`, `soma_v`, `cell_a`, `sample`, `v_min`. After
        # a number, a unit belongs to a label such as `50 pA`, unless the name is like `soma_1_mV`.
        word = unit in ("A", "h") or last[2] == "v" or (not last[1] and unit in ("V", "steps"))
        word |= unit == "min" and bool(re.fullmatch(_VOLTAGE.spellings, key(stem)))
        label = re.search(r"(^|[\W_])\d+$", last[1]) and not re.match(r"(?i)t(ime)?_", stem)
        if not word and not (label and unit not in units.like("mV")):
            return Heading(stem + name[len(bare) :], unit, spread)
    return Heading(name, None, spread)


def fits(unit: str | None, column: Column) -> bool:
    """Whether a unit that a name states can be that of a column. A missing one always can."""
    return not unit or column.unit == ANY or (bool(column.unit) and unit in units.like(column.unit))


@functools.lru_cache(4096)
def spelt_as(name: str, schema: Schema) -> tuple[Column, ...]:
    """Return the columns whose spellings match a name, whatever its unit."""
    stem, unit, _ = heading(name)
    # Other text in brackets may be part of the name, or a remark on it. Some spellings need
    # their unit, such as `burst_hz`, since `burst` alone is a flag.
    stems = {_PERCENT.sub("", key(x)).strip("_") for x in (stem, _BRACKETS.sub("", stem))}
    stems |= {key(f"{x} {unit}") for x in stems if unit}
    stems -= set() if unit in units.like("ms") else {""}
    return tuple(x for x in schema if any(re.fullmatch(x.spellings, own) for own in stems))


def find(name: str, schema: Schema) -> Column | None:
    """Return what a name means in a schema, or None if nothing."""
    return next((x for x in spelt_as(name, schema) if fits(heading(name).unit, x)), None)


def role(name: str, schema: Schema) -> str | None:
    """Return the role of a name in a schema.

    >>> [role(x, CONDITIONS) for x in ("Δt [s]", "EPSP (% of baseline)", "sterr", "pre_mV")]
    ['lag_ms', 'ratio', 'sem', None]
    """
    return found.role if (found := find(name, schema)) else None


def misfit(name: str, column: Column, unit: str | None = None) -> str:
    """Say that the unit of a name, or some other text in its brackets, does not suit a column."""
    said = f"{name!r} is in {unit or heading(name).unit}, which"
    if column.unit in ("", "%"):
        return f"{said} does not fit {column.role}, a pure number."
    return f"{said} is not one of {', '.join(units.like(column.unit))}, as {column.role} needs."


def foreign_unit(name: str) -> str | None:
    """Return the text in a name's brackets if it may be a unit that we do not know."""
    stem, unit, _ = heading(name)
    return None if unit else next((x for x in _BRACKETS.findall(stem) if "post" not in x), None)


def are_placeholders(names: list[str]) -> bool:
    """Whether no name says anything: blanks, `Var1`, `V1`, `Column1`, or parts of a matrix."""
    return all(re.fullmatch(r"|(var|v|x|col|column)_?\d+|\d+_.*", key(x)) for x in names)


_SIZE = r"(mean|avg|average|norm|normali[sz]ed|f?[ei]ps[pc]s?|amp|amplitude|response|slope|peak)"

COURSES: Schema = (
    *_LABELS,
    Column(
        "time", ANY, rf"{_TIME}|min|minutes|(time|min|minutes)_(from|since|after|post|rel\w*)_.*"
    ),
    Column("phase", ANY, r"phase|epoch|time_?point"),
    Column("pulse", "", rf"pulse{_ID}"),
    Column("summary", ANY, rf"mean|avg|average|median|sum|totals?|{_SEM}|{_SD}"),
    Column("amplitude", ANY, rf"{_SIZE}(_{_SIZE})*|{_outcome(_RATIO)}"),
    Column("before", ANY, rf"({_SIZE}_)*(before|baseline|pre)(_({_SIZE}|induction|pairing))*"),
    Column("after", ANY, rf"({_SIZE}_)*(after|post)(_({_SIZE}|induction|pairing))*"),
    Column("exclude", ANY, r"(excluded?|exclusion|reject(ed)?)(_reason)?"),
    Column("resistance", ANY, r"(r_?(s|a|in|series|access|input)|(\w+_)?resistance)(_[mg]ohms?)?"),
    REMARK,
)
"""A table of responses before and after an induction."""
