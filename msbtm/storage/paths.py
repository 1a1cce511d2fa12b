"""Where each file of a run or a sweep lies in its folder."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class FolderPaths:
    """The paths in a folder. `Folder` adds what can be done with them."""

    path: Path

    @property
    def config(self) -> Path:
        return self.path / "config.toml"

    @property
    def summary(self) -> Path:
        return self.path / "summary.json"

    @property
    def store(self) -> Path:
        return self.path / "trajectory.zarr"

    @property
    def history(self) -> Path:
        return self.path / "history.zarr"

    @property
    def checkpoints(self) -> Path:
        return self.path / "checkpoints"

    @property
    def index(self) -> Path:
        return self.path / "sweep.json"

    def stores(self, history: bool) -> list[Path]:
        """Return the paths of the run's zarr stores: the frames, and the score history if it keeps one."""
        return [self.store, self.history] if history else [self.store]
