"""Say when a run's steps are so short that it will hardly end, and why.

That depends on the machine's speed, so it goes to the log alone and changes nothing that the run stores.
"""

import datetime
from dataclasses import dataclass
from typing import Any

from msbtm.solver import policy
from msbtm.solver.options import Time


@dataclass
class Mark:
    """How far a run had come."""

    seconds: float  # The wall time spent stepping
    time: float
    steps: int
    rejected: int


class CrawlWatch:
    """A crawl watch follows a run's pace, and warns if the end is too many steps and too much time away."""

    def __init__(self, options: Time, every: float) -> None:
        self._options, self._every = options, every
        self._since: Mark | None = None
        self._told = 0.0  # The seconds that were left at the latest warning

    def message(self, now: Mark, clock: Any, noise: float) -> str | None:
        """Give a warning if the pace over the last `CRAWL_SECONDS` of stepping was a crawl.

        A further warning comes only once the time that is left has grown tenfold.
        """
        since = self._since = self._since or now
        if now.seconds - since.seconds < policy.CRAWL_SECONDS:
            return None
        self._since, steps = now, max(now.steps - since.steps, 1)
        stretches = (self._options.end - now.time) / max(now.time - since.time, 1e-300)
        left = stretches * (now.seconds - since.seconds)
        if stretches * steps < policy.CRAWL_STEPS or left < 10 * max(self._told, policy.CRAWL_SECONDS):
            return None
        self._told, size = left, (now.time - since.time) / steps
        cause = self._cause(size, (now.rejected - since.rejected) / steps, clock, noise)
        return (
            f"Warning: the run crawls. At t = {now.time:.6g} its steps are {size:.2g} long, so at this pace it needs "
            f"{stretches * steps:.2g} more, which take {datetime.timedelta(seconds=round(min(left, 1e10)))}. {cause}"
        )

    def _cause(self, size: float, rejected: float, clock: Any, noise: float) -> str:
        """Name the likeliest cause of the short steps, and its remedy."""
        if self._options.step != "auto":
            return 'The step is fixed. Raise time.step, or set it to "auto".'
        if 2 * size > self._every:
            return "Each frame ends a step. Raise output.every."
        if noise > 0.5:
            return (
                "Noise carries most of the diffusion, and its steps must resolve the fastest rate of the drift, and "
                "any quick change of D. Remove that time scale from the equation, or raise time.tolerance."
            )
        if size * clock.stiffness > 2:
            return (
                f"The flow is stiff: its fastest rate of decay is {float(clock.stiffness):.2g}. If the drift has no "
                "such rate, the score is too sharp; set flow.noise = 1."
            )
        if 4 * rejected > 1 or 10 * size < clock.longest:
            return (
                "The steps have shrunk or often fail, as where the density grows too sharp for the score. Set "
                "flow.noise = 1. If that crawls too, the solution may be blowing up."
            )
        return "The paths bend on a time scale far shorter than the run. Lower time.end, or raise time.tolerance."
