"""The table, JSON and plots of a scaling study."""

from pathlib import Path
from typing import Any

from msbtm.analysis import saving, style
from msbtm.storage.files import write_json

_TITLES = {
    "strong": "strong scaling: fixed particles",
    "weak": "weak scaling: fixed particles a device",
    "size": "growing cloud",
}


def with_efficiency(timings: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Add each timing's efficiency: particles a second on each device, relative to the first timing.

    For a mean field that costs O(N), the ideal is 1.
    """
    rates = [timing["particles"] / timing["devices"] / timing["seconds_per_step"] for timing in timings]
    return [{**timing, "efficiency": rate / rates[0]} for timing, rate in zip(timings, rates, strict=True)]


def write_results(out: Path, study: str, points: list[dict[str, Any]]) -> None:
    write_json(out / "scaling.json", {"study": study, "points": points})
    along = "particles" if study == "size" else "devices"
    x = [point[along] for point in points]
    with style.styled():
        figure, [[time, efficiency, memory]] = style.panels(1, 3, height=2.9)
        ideal = [point["seconds_per_step"] * point["efficiency"] for point in points]
        time.loglog(x, [point["seconds_per_step"] for point in points], "o-", label="measured")
        time.loglog(x, ideal, **{**style.EXACT, "label": "ideal"})
        time.legend()
        efficiency.semilogx(x, [point["efficiency"] for point in points], "o-")
        memory.semilogx(x, [point["peak_memory_bytes"] / 2**30 for point in points], "o-")
        for axes, name in ((time, "seconds a step"), (efficiency, "efficiency"), (memory, "peak memory (GiB)")):
            axes.set(xlabel=along, ylabel=name)
            axes.set_xticks(x, [f"{value:.3g}" for value in x])
            axes.set_xticks([], minor=True)
            if axes is not time:
                axes.set_ylim(0, 1.15 * axes.get_ylim()[1])
        figure.suptitle(f"{_TITLES[study]} ({style.plain(points[0]['device_kind'])})")
        saving.save(figure, out, "scaling")
