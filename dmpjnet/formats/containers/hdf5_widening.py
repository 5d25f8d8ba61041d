"""Turn an HDF5 dataset into floats. That takes a new dataset, to which all must lead that did."""

import shutil
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

_BUILT_IN_FILTERS = 255
_ROWS = 1024  # that are copied at a time
#: Attributes that the CF conventions want in their array's type.
SAME_TYPE = {"_FillValue", "missing_value", "valid_min", "valid_max", "valid_range"}


def plugins_of(dataset: h5py.Dataset) -> dict[int, tuple[int, ...]]:
    """The settings of each filter that a dataset needs and h5py lacks, by its number."""
    plist = dataset.id.get_create_plist()
    found = (plist.get_filter(index) for index in range(plist.get_nfilters()))
    foreign = (f for f in found if f[0] > _BUILT_IN_FILTERS and f[0] != h5py.h5z.FILTER_LZF)
    return {code: settings for code, _, settings, _ in foreign}


def copy_widened(source: Path, target: Path, names: Iterable[str]) -> None:
    """Copy a file, with float64 as the type of the datasets `names`."""
    shutil.copyfile(source, target)
    for name in names:
        with h5py.File(target, "r+") as file:
            _widen(file, name)


def _widen(file: h5py.File, name: str) -> None:
    """Replace a dataset by one of float64, with its values, attributes, links and references."""
    old = file[name]
    dtype = np.dtype(f"{old.dtype.str[0]}f8")
    # Packing to so many bits would cut the fractions off again.
    changes: dict[str, Any] = {"dtype": dtype, "scaleoffset": None}
    for code, settings in plugins_of(old).items():  # h5py does not copy these by itself
        changes |= {"compression": code, "compression_opts": settings}
    new = file.create_dataset_like(None, old, **changes)
    for start in range(0, len(old), _ROWS):
        new[start : start + _ROWS] = old[start : start + _ROWS]
    for key in old.attrs:
        _copy_attribute(old, new, key)
    if "MATLAB_class" in new.attrs:
        new.attrs["MATLAB_class"] = np.bytes_("double")

    def redirected(reference: h5py.Reference) -> h5py.Reference:
        if not reference or file[reference] != old:
            return reference
        if isinstance(reference, h5py.RegionReference):
            region = h5py.h5r.get_region(reference, file.id)
            return h5py.h5r.create(new.id, b".", h5py.h5r.DATASET_REGION, region)
        return new.ref

    links: dict[str, Any] = {}
    file.visititems_links(links.__setitem__)
    items = {path: file[path] for path in links if isinstance(links[path], h5py.HardLink)}
    for item in {file["/"], new, *items.values()} - {old}:
        for key in item.attrs:
            if _holds_references(item.attrs.get_id(key)):
                item.attrs.modify(key, _mapped(item.attrs[key], redirected))
        if isinstance(item, h5py.Dataset) and _holds_references(item.id):
            item[()] = _mapped(item[()], redirected)
    for path in (path for path in items if items[path] == old):
        del file[path]
        file[path] = new


def _copy_attribute(old: h5py.Dataset, new: h5py.Dataset, key: str) -> None:
    stored = old.attrs.get_id(key)
    if key in SAME_TYPE and stored.dtype == old.dtype:
        new.attrs.create(key, old.attrs[key], dtype=new.dtype)
    elif stored.dtype.hasobject:
        new.attrs.create(key, old.attrs[key], dtype=stored.dtype)
    else:  # as bytes, since NumPy lacks some types, such as PyTables' truth values
        kind = stored.get_type()
        copy = h5py.h5a.create(new.id, key.encode(), kind, stored.get_space())
        if stored.shape is not None:
            stored.read(value := np.empty(stored.shape, f"V{kind.get_size()}"), kind)
            copy.write(value, kind)


def _holds_references(stored: Any) -> bool:
    return stored.shape is not None and stored.get_type().detect_class(h5py.h5t.REFERENCE)


def _mapped(value: Any, change: Callable[[h5py.Reference], h5py.Reference]) -> Any:
    """`value` with each reference changed, however deep it lies in records and lists."""
    if isinstance(value, h5py.Reference):
        return change(value)
    if hasattr(value, "dtype") and value.dtype.hasobject:
        for place in value.dtype.names or np.ndindex(value.shape):
            value[place] = _mapped(value[place], change)
    return value
