"""Solve mean-field Fokker-Planck equations by score-based transport.

The names in `__all__` are the public API. Everything else may change between releases.
"""

import time
from importlib import import_module
from typing import TYPE_CHECKING, Any

from msbtm.compilation.garbage import uncollected

__version__ = "0.3.0"
_IMPORTED_AT: float = globals().get("_IMPORTED_AT", time.time())  # A reload leaves the other modules as they were.

if TYPE_CHECKING:
    from msbtm.analysis.comparison import metrics
    from msbtm.analysis.entropy import entropy_bounds
    from msbtm.analysis.fields import density
    from msbtm.analysis.opening import open_run, open_sweep
    from msbtm.analysis.plots import plot_density, plot_marginals, plot_particles, plot_series
    from msbtm.analysis.report import report
    from msbtm.errors import AccuracyWarning, InputError, RunError
    from msbtm.fitting.observations import Observations
    from msbtm.library.fitting import fit
    from msbtm.library.solving import solve
    from msbtm.library.transport import transport
    from msbtm.model.builtin import builtin
    from msbtm.model.kernels import LinearKernel, SeparableKernel
    from msbtm.model.problem import Problem, Species
    from msbtm.model.starts import Density, Gaussian, Mixture, Particles, Point, Sampler, Uniform

__all__ = [
    "AccuracyWarning",
    "Density",
    "Gaussian",
    "InputError",
    "LinearKernel",
    "Mixture",
    "Observations",
    "Particles",
    "Point",
    "Problem",
    "RunError",
    "Sampler",
    "SeparableKernel",
    "Species",
    "Uniform",
    "builtin",
    "density",
    "entropy_bounds",
    "fit",
    "metrics",
    "open_run",
    "open_sweep",
    "plot_density",
    "plot_marginals",
    "plot_particles",
    "plot_series",
    "report",
    "solve",
    "transport",
]

# Loaded on first use, so that `msbtm --help` and `msbtm status` never wait for JAX.
_MODULES = {
    "analysis.comparison": ("metrics",),
    "analysis.entropy": ("entropy_bounds",),
    "analysis.fields": ("density",),
    "analysis.opening": ("open_run", "open_sweep"),
    "errors": ("AccuracyWarning", "InputError", "RunError"),
    "model.builtin": ("builtin",),
    "model.kernels": ("LinearKernel", "SeparableKernel"),
    "model.problem": ("Problem", "Species"),
    "model.starts": ("Density", "Gaussian", "Mixture", "Particles", "Point", "Sampler", "Uniform"),
    "fitting.observations": ("Observations",),
    "library.fitting": ("fit",),
    "library.solving": ("solve",),
    "library.transport": ("transport",),
    "analysis.plots": ("plot_density", "plot_marginals", "plot_particles", "plot_series"),
    "analysis.report": ("report",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            with uncollected():
                return getattr(import_module(f"msbtm.{module}"), name)
    raise AttributeError(f"module 'msbtm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
