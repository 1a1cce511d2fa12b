"""What `msbtm.fit` returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True, repr=False)
class Fit:
    """What `msbtm.fit` returns.

    Attributes:
        parameters: the estimates, by name. The model was run at these very values.
        standard_errors: the estimates' errors, by name, which allow for the other parameters and for the runs' own
            error. One is infinite if the data cannot determine its parameter. If the interval is a profile, the error
            is its longer side over 1.96.
        correlations: the estimates' correlation matrix, along `parameter` and `parameter2`.
        chi_square: the measure of fit. For the right equation it is about `degrees_of_freedom`.
        degrees_of_freedom: the number of features compared, less the number of parameters that the data determine.
        p_value: the chance of so large a `chi_square` for the right equation.
        converged: whether the search arrived at an optimum, and no run that it made was better.
        warnings: every doubt about the fit and about its run at the optimum. `frames` has its own, about the density.
        frames: `solve` at the optimum, with its density and its check. With several conditions, a list of them.
            It is run when it is first read.
        figure: a matplotlib figure of the data over the model.
        intervals: `(low, high)` by name, which holds the truth with a chance of 95%.
    """

    parameters: dict[str, Any]
    standard_errors: dict[str, Any]
    correlations: "xarray.DataArray"
    chi_square: float
    degrees_of_freedom: int
    p_value: float
    converged: bool
    warnings: list[str]
    frames: Any = field(compare=False)
    figure: Any = field(compare=False)
    intervals: dict[str, Any] = field(default_factory=dict)

    def __getattribute__(self, name: str) -> Any:
        """`frames` and `figure` are given as functions, which are called when they are first read."""
        value = super().__getattribute__(name)
        if name in ("frames", "figure") and callable(value):
            value = vars(self)[name] = value()
        return value

    def __repr__(self) -> str:
        ends = ({name: both[side] for name, both in self.intervals.items()} for side in (0, 1))
        columns = (np.hstack(list(each.values())) for each in (self.parameters, self.standard_errors, *ends))
        lines = []
        for name, value, error, low, high in zip(self.correlations.parameter.values, *columns, strict=True):
            form = f".{int(np.log10(max(abs(value) / error, 100))) + 2}g"
            lines.append(f"{name} = {value:{form}} ± {error:.2g}, 95% from {low:{form}} to {high:{form}}")
        quality = f"χ² = {self.chi_square:.1f} on {self.degrees_of_freedom} degrees of freedom, p = {self.p_value:.2g}"
        return "\n".join([*lines, quality, *(f"Warning: {each}" for each in self.warnings)])

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the results, and not the functions that would make them."""
        return {name: getattr(self, name) for name in vars(self)}
