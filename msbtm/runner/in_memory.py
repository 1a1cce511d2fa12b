"""A run whose frames stay in memory."""

import json
from typing import TYPE_CHECKING, Any

import numpy as np

from msbtm.runner.admission import store_attributes
from msbtm.runner.simulation import Simulation
from msbtm.settings.schema import Settings
from msbtm.storage.files import FORMAT_VERSION
from msbtm.storage.frames import VARIABLES, Frame, coordinates_of, dimensions_of

if TYPE_CHECKING:
    import xarray


def load_xarray() -> Any:
    """Import xarray, which takes half a second. Making a dataset with labels has it import dask now too."""
    import xarray

    xarray.Dataset(coords={"dim": ["x"]})
    return xarray


class Collector:
    """Keeps a run's frames. Whenever the run is interrupted, the frames that it holds are whole."""

    def __init__(self, simulation: Simulation, settings: Settings) -> None:
        self._simulation, self._settings = simulation, settings
        simulation.while_compiling = load_xarray
        self._arrays: dict[str, np.ndarray] = {}
        self.records: list[dict[str, np.ndarray]] = []  # The score at each frame

    def run(self) -> None:
        self._simulation.begin()
        for frame in filter(None, self._simulation.frames()):
            self._keep(frame)

    def _keep(self, frame: Frame) -> None:
        for name, value in {**frame.particles, **frame.values}.items():
            if name not in self._arrays:
                self._arrays[name] = np.empty((self._settings.frames, *value.shape), value.dtype)
            self._arrays[name][len(self.records)] = value
        self.records.append(frame.record if self._settings.output.history else {})

    def frames(self) -> "xarray.Dataset":
        simulation, equation = self._simulation, self._simulation.assembly.equation
        variables = {
            name: (dimensions_of(name, equation), array[: len(self.records)], {"long_name": VARIABLES[name][1]})
            for name, array in self._arrays.items()
        }
        attributes: dict[str, Any] = {"format_version": FORMAT_VERSION, **store_attributes(simulation.assembly)}
        attributes |= simulation.attributes
        attributes |= {f"{phase}_seconds": seconds for phase, seconds in simulation.seconds.items()}
        attributes["settings"] = json.dumps(self._settings.flat(), default=str)
        return load_xarray().Dataset(variables, coordinates_of(equation), attributes)
