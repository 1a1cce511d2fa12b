"""How much the trial does, on GPUs and without."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Timed:
    """The swimmer with so many `frames` of output, or the swarm with a direct sum over pairs."""

    particles: int
    steps: int
    frames: int = 0
    sums_pairs: bool = False
    compiles_ahead: bool = True  # That takes a step, and a long one would hold up the parts beside it.

    @property
    def name(self):
        return f"{'pair sum' if self.sums_pairs else 'swimmer'}, N = {self.particles:,}"


@dataclass(frozen=True)
class Sizes:
    timed: tuple[Timed, ...]  # The last are the first to go when the time runs out.
    cases_a_process: int
    copied_bytes: int
    matrix_side: int
    written_bytes: int


ON_GPUS = Sizes(
    timed=(
        Timed(10**6, steps=40, frames=16),
        Timed(10**5, steps=8, sums_pairs=True),
        Timed(10**7, steps=16, frames=6),
        Timed(10**5, steps=100, frames=32),
        Timed(10**4, steps=100, frames=32),
        Timed(10**4, steps=40, sums_pairs=True),
        Timed(10**6, steps=1, sums_pairs=True, compiles_ahead=False),
        Timed(10**7, steps=1, sums_pairs=True, compiles_ahead=False),
    ),
    cases_a_process=1,
    copied_bytes=2**30,
    matrix_side=8192,
    written_bytes=2**29,
)
# Here imports would be a third of the cost, so cases share processes.
ON_CPUS = Sizes(
    timed=(
        Timed(4000, steps=8, frames=4),
        Timed(1000, steps=4, sums_pairs=True, compiles_ahead=False),
    ),
    cases_a_process=6,
    copied_bytes=2**26,
    matrix_side=512,
    written_bytes=2**24,
)
