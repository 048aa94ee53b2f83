"""How each figure is drawn. Every function takes an empty figure and the data behind it."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from plasticity_jax.plot import COLORS, GREY, INK

_CLIQUE_COLORS = (*COLORS, INK, GREY)


def network(figure: Figure, data: Mapping[str, np.ndarray]) -> None:
    """Draw the cliques on a ring, with their excitatory synapses."""
    axes, clique = figure.subplots(), np.asarray(data["clique"])
    count = clique.max() + 1
    member = np.arange(len(clique)) % (count - 1)
    outward = np.exp(2j * np.pi * clique / count)
    place = outward * (1 + 0.27 * np.exp(2j * np.pi * (member + 0.5) / (count - 1)))
    for pair in np.asarray(data["links"]):
        own = clique[pair[0]] == clique[pair[1]]
        color = _CLIQUE_COLORS[clique[pair[0]] % 8] if own else "#c4c4c4"
        axes.plot(place[pair].real, place[pair].imag, color=color, lw=0.8, zorder=1 + own)
    axes.scatter(place.real, place.imag, 36, [_CLIQUE_COLORS[k % 8] for k in clique], zorder=3)
    axes.set_aspect("equal")
    axes.set_axis_off()


def hopping(figure: Figure, data: Mapping[str, np.ndarray]) -> None:
    """Draw each clique's activity without and with depletion, and its inhibitory u·φ."""
    panels = {
        "without_depletion": ("Without short-term plasticity", "Mean rate"),
        "with_depletion": ("With full depletion", "Mean rate"),
        "inhibition": ("Inhibitory synapses in that run", "Mean uφ"),
    }
    rows = figure.subplots(3, sharex=True)
    for axes, (name, (title, label)) in zip(rows, panels.items(), strict=True):
        axes.set_prop_cycle(color=_CLIQUE_COLORS)
        axes.plot(data["time_s"], data[name], lw=1.2)
        axes.set(title=title, ylabel=label)
    rows[-1].set(xlabel="Time (s)", xlim=(0, data["time_s"][-1]))


def depletion(figure: Figure, data: Mapping[str, np.ndarray]) -> None:
    """Draw u, φ and their product for both kinds of synapse."""
    panels = figure.subplots(1, 2, sharey=True)
    for axes, name in zip(panels, ("inhibitory", "excitatory"), strict=True):
        u, phi = np.asarray(data[f"{name}_u"]), np.asarray(data[f"{name}_phi"])
        axes.plot(data["time_s"], u, label="release u")
        axes.plot(data["time_s"], phi, label="vesicles φ")
        axes.plot(data["time_s"], u * phi, color=INK, label="uφ")
        axes.set(title=name.capitalize(), xlabel="Time (s)")
    panels[0].set_ylabel("Factor")
    panels[0].legend(loc="center right")


def responses(figure: Figure, data: Mapping[str, np.ndarray]) -> None:
    """Draw one matrix R, `[clique, bar]`, for each label."""
    panels, top = figure.subplots(1, len(data), squeeze=False)[0], np.max(list(data.values()))
    for axes, (label, matrix) in zip(panels, data.items(), strict=True):
        order = np.argsort(np.argmax(matrix, 1), kind="stable")
        axes.imshow(np.asarray(matrix)[order], cmap="Blues", vmin=0, vmax=top)
        names = [f"{kind}{k + 1}" for kind in "HV" for k in range(len(order) // 2)]
        axes.set_xticks(range(len(names)), names, fontsize=7)
        axes.set_yticks(range(len(order)), order + 1, fontsize=7)
        axes.set_title(label, fontsize=9)
        axes.set_xlabel("Bar")
    panels[0].set_ylabel("Clique")
    figure.colorbar(panels[0].images[0], ax=panels, label="R", shrink=0.7)


def poster(figure: Figure, data: Mapping[str, np.ndarray]) -> None:
    """Draw R as a curve for each clique, over each bar and its two most responsive fields."""
    bars, after = np.asarray(data["bars"]), np.asarray(data["after"])
    old, new = (np.tensordot(x, bars, ((1, 2), (1, 2))) for x in (data["before"], after))
    grid = figure.add_gridspec(4, len(bars), height_ratios=[5.5, 1, 1, 1])
    curves = figure.add_subplot(grid[0, :])
    for color, untrained, trained in zip(_CLIQUE_COLORS, old, new, strict=True):
        curves.plot(untrained, "--", color=color, lw=0.8, alpha=0.5)
        curves.plot(trained, color=color, lw=1.4)
    curves.set(xlim=(-0.5, len(bars) - 0.5), ylim=(0, None), xticks=[], ylabel="Response R")
    ranked = np.argsort(-new, axis=0)
    for row, label in enumerate(("Bar", "Largest", "Second")):
        for column, bar in enumerate(bars):
            axes = figure.add_subplot(grid[row + 1, column], xticks=[], yticks=[])
            clique = ranked[row - 1, column]
            if row:
                axes.imshow(after[clique], cmap="viridis", vmin=0, vmax=after.max())
            else:
                axes.imshow(bar, cmap="Greys")
            for spine in axes.spines.values():
                spine.set(visible=True, color=_CLIQUE_COLORS[clique] if row else GREY)
                spine.set_linewidth(2.5 if row else 0.6)
            if not column:
                axes.set_ylabel(label)


def _mosaic(images: np.ndarray) -> np.ndarray:
    """Lay out fields by their best bar, in up to four rows, with gaps of NaN."""
    best = np.concatenate([images.sum(2), images.sum(1)], axis=1).argmax(1)
    enlarged = np.kron(images[np.argsort(best, kind="stable")], np.ones((1, 3, 3)))
    gap = images.shape[1] // 4 + 1
    framed = np.pad(enlarged, ((0, 0), (0, gap), (0, gap)), constant_values=np.nan)
    count = min(-(-len(images) // 10), 4)
    framed = np.pad(framed, ((0, -len(images) % count), (0, 0), (0, 0)), constant_values=np.nan)
    rows = np.split(framed, count)
    return np.block([list(row) for row in rows])[:-gap, :-gap]


def fields(figure: Figure, data: Mapping[str, np.ndarray]) -> None:
    """Draw a row of fields, `[clique, height, width]`, for each label, sorted by best bar."""
    panels = figure.subplots(len(data), squeeze=False)[:, 0]
    for axes, (label, images) in zip(panels, data.items(), strict=True):
        image = axes.imshow(_mosaic(np.asarray(images)), cmap="viridis", vmin=0)
        axes.set_title(label, fontsize=9)
        axes.set_axis_off()
        figure.colorbar(image, axes.inset_axes((1.02, 0, 0.015, 1)), label="F")


def _curves(axes: Axes, data: Mapping[str, Mapping[str, np.ndarray]], name: str) -> None:
    """Draw one measure against `x` for each label: the mean as a line, and the seeds as dots."""
    for color, (label, curve) in zip(COLORS, data.items(), strict=False):
        values = np.asarray(curve[name])
        axes.plot(curve["x"], values.mean(0), color=color, label=label)
        axes.plot(curve["x"], values.T, "o", color=color, alpha=0.35)
    axes.set_ylim(-0.4, 8.4)


def erosion(figure: Figure, data: Mapping[str, Mapping[str, np.ndarray]]) -> None:
    """Draw the bars recovered and the single-pixel fields against the length of training."""
    measures = dict(bars="Bars recovered", pixel_fields="Single-pixel fields")
    panels = figure.subplots(1, 2)
    for axes, (name, label) in zip(panels, measures.items(), strict=True):
        _curves(axes, data, name)
        axes.set(xscale="log", xlabel="Presentations", ylabel=label)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)


def noise(figure: Figure, data: Mapping[str, Mapping[str, np.ndarray]]) -> None:
    """Draw the bars recovered against the noise."""
    axes = figure.subplots()
    _curves(axes, data, "bars")
    axes.set(xlabel="Pixels flipped (%)", ylabel="Bars recovered")
    axes.legend(loc="lower left")


def scaling(figure: Figure, data: Mapping[str, Mapping[str, np.ndarray]]) -> None:
    """Draw the switches against the bias, for each number of cliques."""
    axes = figure.subplots()
    for color, (label, line) in zip(COLORS, data.items(), strict=False):
        axes.plot(line["bias"], line["switches"], "o-", color=color, label=label, ms=3)
        axes.axvline(float(line["critical"]), color=color, ls="--", lw=0.9)
        height = np.interp(line["chosen"], line["bias"], line["switches"])
        axes.plot(line["chosen"], height, "*", color=color, ms=14, mec=INK, mew=0.5)
    axes.set(xlabel="Bias", ylabel="Switches in 28 s")
    figure.legend(loc="outside upper center", ncols=4)
