"""Turn NetCDF variables into floats. The library cannot change a variable's type in place."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dmpjnet.formats.containers import hdf5_widening


def copy_widened(source: Path, target: Path, names: Collection[str]) -> None:
    """Copy a file, with float64 as the type of the variables `names`."""
    from netCDF4 import Dataset

    if not names or h5py.is_hdf5(source):
        hdf5_widening.copy_widened(source, target, names)
        return
    # The classic formats have no groups, filters or types of the user's.
    with (
        Dataset(source.resolve()) as old,
        Dataset(target.resolve(), "w", format=old.data_model) as new,
    ):
        new.setncatts(_attributes(old))
        for name, dim in old.dimensions.items():
            new.createDimension(name, None if dim.isunlimited() else len(dim))
        for name, variable in old.variables.items():
            dtype = np.float64 if name in names else variable.dtype
            attributes = _attributes(variable)
            for key in hdf5_widening.SAME_TYPE & attributes.keys():
                if np.asarray(attributes[key]).dtype == variable.dtype:
                    attributes[key] = np.asarray(attributes[key], dtype)
            fill = attributes.pop("_FillValue", None)
            copy = new.createVariable(name, dtype, variable.dimensions, fill_value=fill)
            copy.setncatts(attributes)
        for file in (old, new):
            file.set_auto_maskandscale(False)
            file.set_auto_chartostring(False)
        for name, variable in old.variables.items():
            new[name][...] = variable[...]


def _attributes(item: Any) -> dict[str, Any]:
    """Text comes as the bytes that it is, whatever their encoding."""
    values = {key: item.getncattr(key, encoding="latin-1") for key in item.ncattrs()}
    return {key: x.encode("latin-1") if isinstance(x, str) else x for key, x in values.items()}
