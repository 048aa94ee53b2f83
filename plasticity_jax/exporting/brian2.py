"""Write a rule as a Python module for Brian2.

The module has the rule as four tables (`PARAMETERS`, `SIGNALS`, `START` and `PATHWAYS`), and `STEP`
if it acts between spikes. Below them is `connect`, which is the same for nearly every rule and
makes a `Synapses` of the tables. A *pathway* is Brian2's word for code that runs at each spike of
one side, after a delay.
"""

import math
import re

from plasticity_jax.core.rule import Rule
from plasticity_jax.exporting.periodic import periodic_by_synapse
from plasticity_jax.exporting.synapse import Settings, Translation
from plasticity_jax.exporting.terms import identifier
from plasticity_jax.form import stages
from plasticity_jax.support.errors import InputError

_HEAD = '''"""{title} for Brian2, exported by plasticity_jax.

    synapses = connect(inputs, cells, transmit="g_post += w_sent * nS", p=0.1)

Times are in ms and voltages in mV. `w` has no unit, and `w_sent` is the weight that a spike sends.
{notes}"""

import re

import brian2 as b2
'''
_DELAY_NOTE = (
    "If two spikes reach a synapse within its dendritic delay, both send the later weight.\n"
)

# Brian2 lacks these functions, and needs each in all three languages that it generates.
_FUNCTION = """

@b2.implementation("cpp", {cpp!r})
@b2.implementation("cython", {cython!r})
@b2.check_units({units}, result=1)
def {name}({arguments}):
    return {numpy}
"""
_FUNCTIONS = dict(
    where=dict(
        cpp="inline double where(double c, double a, double b) { return c != 0 ? a : b; }",
        cython="cdef double where(double c, double a, double b):\n    return a if c != 0 else b",
        units="c=1, a=1, b=1",
        arguments="c, a, b",
        numpy="np.where(c != 0, a, b)",
    ),
    erf=dict(
        cpp="using std::erf;",
        cython="from libc.math cimport erf",
        units="x=1",
        arguments="x",
        numpy="np.vectorize(math.erf, otypes=[float])(x)",
    ),
)

_CONNECT = '''

def connect(source, target, transmit="", w={w0!r}, signals=None, namespace=None, **wiring):
    """Make the synapses. `wiring` goes to `Synapses.connect`, and `signals` changes SIGNALS."""
    pathways = PATHWAYS | ({{"transmit": ("pre", {arrival!r}, transmit)}} if transmit else {{}})
    steps = dict(pre=source.clock.dt / b2.ms, post=target.clock.dt / b2.ms)
{checks}    for side, delay, _ in pathways.values():
        if not whole(delay / steps[side]):
            raise ValueError(f"A step of {{steps[side]:g}} ms rounds the delay of {{delay:g}} ms.")
    # Brian2 looks for a name among the neurons' variables too, as for the w of AdEx. Where they
    # have one of the rule's names, the rule's gets another in the code.
    own = ["w", "w_sent", *START, *PARAMETERS, *dict(SIGNALS.values())]
    taken = {{*source.variables, *target.variables}}
    others = {{name: f"{{name}}_of_rule" for name in taken if name in own or name[:4] == "tmp_"}}

    def renamed(code):
        return re.sub(r"\\w+", lambda name: others.get(name[0], name[0]), code)

    lines = [renamed(f"{{name}} : 1") for name in ["w", "w_sent", *START]]
    given = {{SIGNALS[name][0]: text for name, text in (signals or {{}}).items()}}
    for name, text in (dict(SIGNALS.values()) | given).items():
        lines.append(f"{{renamed(name)}} = {{text}} : 1")
    names = PARAMETERS{functions} | (namespace or {{}})
    names = {{renamed(name): value for name, value in names.items()}}
    on = dict(pre={{}}, post={{}})
    for name, (side, _, code) in pathways.items():
        on[side][name] = renamed(code)
    synapses = b2.Synapses(
        source,
        target,
        "\\n".join(lines),
        on_pre=on["pre"],
        on_post=on["post"],
        namespace=names,
        {timing},
    )
    synapses.connect(**wiring)
    if "w" in others:  # For scripts and monitors, w is still the weight. The neuron's is w_post.
        synapses.variables._variables["w"] = synapses.variables[others["w"]]
        synapses.variables.indices["w"] = "_idx"
    synapses.w = w
    for name, text in START.items():
        getattr(synapses, renamed(name)).set_item(slice(None), renamed(text), namespace=names)
    for order, (name, (_, delay, _)) in enumerate(pathways.items()):
        pathway = getattr(synapses, name)
        pathway.delay, pathway.order = delay * b2.ms, order
{clock}    return synapses


def whole(x):
    return abs(x - round(x)) < 1e-6
'''
# Left alone, synapses would follow `defaultclock`, whatever the step of their neurons.
_STEPWISE = dict(
    checks="""    if any(abs(step - {dt!r}) > 1e-12 for step in steps.values()):
        raise ValueError("This rule was exported for a step of {dt!r} ms in both groups.")
""",
    timing="dt={dt!r} * b2.ms",
    clock="""    synapses.run_regularly(renamed(STEP), when="after_resets")
    if transmit:
        synapses.transmit.when = "before_end"
""",
)
_AT_SPIKES = dict(
    checks="""    if not whole(max(steps.values()) / min(steps.values())):
        raise ValueError("The step of one group must be a multiple of the other's.")
""",
    timing='clock=(source if steps["pre"] <= steps["post"] else target).clock',
    clock="",
)


def _block(lines: list[str], indent: str) -> str:
    """Write statements as a string in triple quotes."""
    return "".join(['"""\n', *(f"{indent}    {line}\n" for line in lines), f'{indent}"""'])


def _table(name: str, comment: str, rows: dict[str, str]) -> str:
    """Write a dict under a comment. Each of the `rows` is source already, with its final comma."""
    body = "".join(f"    {key!a}: {value}\n" for key, value in rows.items())
    return f"\n# {comment}\n{name} = " + (f"{{\n{body}}}\n" if rows else "{}\n")


def _number(value: float) -> str:
    return repr(value) if math.isfinite(value) else f'float("{value}")'


def _default_expression(signal: str) -> str:
    """Guess the Brian2 expression for a signal. A global one is taken to be the target's."""
    scope, _, rest = signal.partition(".")
    name = identifier(rest if scope in ("pre", "post", "site") else signal)
    name = name if name[0].isalpha() else f"x{name}"
    return f"{name}_{'pre' if scope == 'pre' else 'post'}{' / mV' if rest == 'v' else ''}"


def source(rule: Rule, settings: Settings, title: str) -> str:
    """Return the module's text."""
    for stage in rule.stages:
        if (whole := stages.having(stage, "update")) and not periodic_by_synapse(stage):
            message = "sees all weights at once, and a Brian2 synapse sees its own"
            raise InputError(f"{whole[0]} {message}")
    synapse = Translation(rule, settings)
    code = [*synapse.start.values(), *synapse.step, *(x for p in synapse.pathways for x in p.lines)]
    used = set(re.findall(r"\w+", " ".join(code)))
    functions = [name for name in _FUNCTIONS if name in used]
    head = _HEAD.format(title=title, notes=_DELAY_NOTE if settings.dendritic_delay else "")
    if functions:
        head += "import numpy as np\n"
    timing = _STEPWISE if synapse.step else _AT_SPIKES
    parameters = {
        name: f"{_number(x)},  # {ascii(place)[1:-1]}"
        for name, (x, place) in synapse.parameters.items()
        if name in used
    }
    signals = {k: f"{(name, _default_expression(k))}," for k, name in synapse.signals.items()}
    start = {name: f"{text!r}," for name, text in synapse.start.items()}
    pathways = {
        f"{x.side}{number}": f"({x.side!r}, {x.delay!r}, {_block(x.lines, '    ')}),"
        for number, x in enumerate(synapse.pathways)
    }
    order = f"The order gives ties={settings.ties!r}."
    reads = "What the rule reads: its name in the code, and an expression with no unit."
    parts = [
        head.replace("\nimport re", "\nimport math\nimport re") if "erf" in used else head,
        _table("PARAMETERS", "The rule's numbers.", parameters),
        _table("SIGNALS", reads, signals),
        _table("START", "The variables of each synapse, and their first values.", start),
        _table("PATHWAYS", f"Whose spike, its delay, and the code. {order}", pathways),
        f"\n# This runs in every step.\nSTEP = {_block(synapse.step, '')}\n" * bool(synapse.step),
        *(_FUNCTION.format(name=name, **_FUNCTIONS[name]) for name in functions),
        _CONNECT.format(
            w0=settings.w0,
            arrival=settings.axonal_delay + settings.dendritic_delay,
            functions="".join(f" | dict({name}={name})" for name in functions),
            **{key: text.format(dt=settings.dt) for key, text in timing.items()},
        ),
    ]
    return "".join(parts)
