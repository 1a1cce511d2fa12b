"""Open a store as a lazy dataset that names a lost or corrupt file when its values are asked for."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray
from xarray.backends import BackendArray
from xarray.core import indexing

from msbtm.storage.inventory import NEVER_BLANK, ArrayFiles, Inventory, Loss, LostData


def open_checked(path: Path) -> xarray.Dataset:
    """Open the store without dask, so that indexing reads and checks only the files that it selects."""
    inventory = Inventory(path)
    # xarray reads the labels and the times as it opens the store, so they are checked now.
    inventory.require_metadata(read=True)
    inventory.arrays["time"].require(inventory.arrays["time"].places(), read=True)
    try:
        dataset = xarray.open_zarr(path, chunks=None)
    except (ValueError, LookupError, TypeError) as error:
        raise LostData(Loss(path / "zarr.json", "is damaged")) from error
    # A live run may have published more rows since the inventory was taken.
    dataset = dataset.isel({inventory.along[0]: slice(inventory.length)})
    for name in inventory.arrays.keys() - dataset.indexes.keys():
        plain = dataset.variables[name]
        checked = indexing.LazilyIndexedArray(_CheckedArray(plain, inventory.arrays[name]))
        dataset[name] = xarray.Variable(plain.dims, checked, plain.attrs, plain.encoding)
    return dataset


class _CheckedArray(BackendArray):
    """A lazy variable that checks its files whenever values are read from them."""

    def __init__(self, plain: xarray.Variable, files: ArrayFiles) -> None:
        self._plain, self._files = plain, files
        self.shape, self.dtype = plain.shape, plain.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        with self._files.checking(key):
            values = self._plain[key].values
        if self._files.folder.name in NEVER_BLANK and np.isnan(values).any():  # A file may be an old copy.
            self._files.require(self._files.places(key), read=True)
        return values
