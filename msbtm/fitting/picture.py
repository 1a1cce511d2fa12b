"""A figure of the data over the model at the optimum."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from msbtm.analysis import style
from msbtm.analysis.clouds import limits_of
from msbtm.analysis.marginals import draw_histogram
from msbtm.analysis.opening import spread_over
from msbtm.fitting.data import Condition
from msbtm.fitting.exit_times import ExitTimes
from msbtm.runner.batches import Run

_MOST_PANELS, _COLUMNS = 16, 4


def picture(conditions: Sequence[Condition], runs: Sequence[Run]) -> Figure:
    """Draw a panel for each exit, and each coordinate of each snapshot. The runs must have the `fine_times`."""
    shown = [
        (condition, run, each, column)
        for condition, run in zip(conditions, runs, strict=True)
        for each in condition.observations
        for column in range(len(each.names))
    ]
    shown = [shown[at] for at in spread_over(len(shown), _MOST_PANELS)]
    with style.styled():
        figure, grid = style.panels(-(-len(shown) // _COLUMNS), min(len(shown), _COLUMNS), width=3, height=2.4)
        for axes, (condition, run, each, column) in zip(grid.flat, shown, strict=False):
            title = [f"{name} = {value}" for name, value in condition.parameters.items()]
            data, model = {"color": style.ORANGE, "label": "data"}, {"color": style.SKY, "fill": True, "label": "model"}
            if isinstance(each, ExitTimes):
                edges, (times, exits) = each.even_times, each.rows.values.T
                counts = np.histogram(times, edges, weights=each.trial_weights * (exits == column))[0]
                axes.stairs(np.diff(each.seen_in(run, edges)[:, column]) / np.diff(edges), edges, **model)
                axes.stairs(counts / each.count / np.diff(edges), edges, **data)
                axes.set(xlabel=f"time of the exit {style.plain(each.names[column])}", ylabel="rate")
            else:
                [limits] = limits_of(each.rows.values[:, [column]])
                draw_histogram(axes, run.clouds[each.times[0]][:, each.axes[column]], limits, **model)
                draw_histogram(axes, each.rows.values[:, column], limits, **data)
                axes.set(xlabel=style.plain(each.names[column]), ylabel="density")
                title.append(f"t = {each.times[0]:g}")
            axes.set_title(style.plain(", ".join(title), 48))
        for axes in grid.flat[len(shown) :]:
            axes.remove()
        figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure
