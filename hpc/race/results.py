"""The race's table and its figure. A *point* is one entry's error, with its cold, warm and stepping seconds."""

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator

from hpc.race.entries import GOALS, OURS, SDE_PEERS
from hpc.race.judging import MEASURES
from msbtm.analysis import saving, style

CLOCKS = ("cold", "warm", "stepping")
COLOURS = dict(zip((*OURS, *SDE_PEERS), (style.BLUE, style.GREEN, style.SKY, style.PINK, style.RED), strict=True))
COLOURS |= {"fpcross": "black", "PyDDM": style.ORANGE}


def seconds_to(goal, points, clock):
    """The time to an error, or infinity if no point reaches it.

    Few seeds leave the errors uneven, so the size that is needed comes from a line through their logarithms. The time
    is interpolated between the sizes. A goal that the smallest size meets takes that one's time.
    """
    sizes, errors = np.arange(len(points)), np.log([point["error"] for point in points])
    if errors.min() > np.log(goal):
        return np.inf
    slope, first = np.polyfit(sizes, errors, 1)
    size = (np.log(goal) - first) / slope if errors[0] > np.log(goal) else 0
    return float(np.exp(np.interp(size, sizes, np.log([point[clock] for point in points]))))


def table(results, clock):
    """As Markdown. The last columns are ratios to the quicker SDE peer: on msbtm's defaults, and at its best."""
    rows, ratios = [], []
    for name, methods in results.items():
        times = {method: seconds_to(GOALS[name], points, clock) for method, points in methods.items()}
        peer = min(times[method] for method in SDE_PEERS)
        ratios.append([min(times[method] for method in ours) / peer for ours in (OURS[:2], OURS)])
        cells = [times[method] for method in (*OURS, *SDE_PEERS)]
        cells += [min((times[method] for method in times if method not in (*OURS, *SDE_PEERS)), default=None)]
        shown = [
            "" if each is None else "–" if each == np.inf else f"{float(f'{each:.2g}'):g}"
            for each in cells + ratios[-1]
        ]
        rows.append([name, f"{GOALS[name]:g}", *shown])
    means = np.exp(np.log(ratios).mean(axis=0))
    header = [f"{clock}, seconds", "error", *OURS, *SDE_PEERS, "grid", "defaults", "best"]
    rows = [header, ["---"] * len(header), *rows, ["geometric mean", *[""] * 7, *(f"{mean:.2g}" for mean in means)]]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def draw(results, folder):
    with style.styled():
        figure, rows = style.panels(2, 4, width=2.75, height=2.6)
        *panels, legend = rows.ravel()
        for axes, (name, methods) in zip(panels, results.items(), strict=False):
            for method, points in methods.items():
                errors, look = [point["error"] for point in points], {"color": COLOURS[method], "markersize": 3.5}
                axes.loglog([point["cold"] for point in points], errors, "o-", **look)
                axes.loglog([point["warm"] for point in points], errors, "o:", markerfacecolor="white", **look)
            axes.axhline(GOALS[name], color="grey", linewidth=0.5)
            axes.set(title=name, xlabel="whole wait, seconds", ylabel=MEASURES[name])
            axes.set_xticks(ticks := [each for each in (1, 3, 10, 30, 100) if each < axes.get_xlim()[1]], ticks)
            axes.yaxis.set_major_formatter(plain := lambda value, _: f"{value:g}")
            axes.yaxis.set_minor_locator(LogLocator(subs=(2, 5)))
            axes.yaxis.set_minor_formatter(plain)
            axes.tick_params(which="minor", labelbottom=False, labelleft=np.divide(*axes.get_ylim()) > 0.01)
        keys = [
            Line2D([], [], color=COLOURS[method], label="msbtm, " * (method in OURS) + method) for method in COLOURS
        ]
        keys.append(Line2D([], [], color="grey", marker="o", markersize=3.5, label="cold: nothing compiled"))
        keys.append(
            Line2D([], [], color="grey", marker="o", markersize=3.5, mfc="white", ls=":", label="warm: run again")
        )
        legend.legend(handles=keys, loc="center", fontsize=9)
        legend.set_axis_off()
        saving.save(figure, folder, "race")
