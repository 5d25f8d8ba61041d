"""Files of named arrays: NPY, NPZ, MAT and HDF5. Shapes are known before anything is loaded."""

import math
import shutil
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from copy import copy as duplicate
from importlib.util import find_spec
from io import BytesIO
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
from numpy.lib import format as npy
from scipy import io, sparse
from scipy.io.matlab import varmats_from_mat

from dmpjnet import graphs
from dmpjnet.errors import DmpjnetError, need
from dmpjnet.formats.guards import check_values, parsing

HDF5_VERSION = 1
_BUILT_IN_FILTERS, _MAT_COMPRESSED = 255, 15
_MAT_HEADER, _MAT_OBJECTS = 128, slice(116, 124)  # the latter holds the offset of their data
#: What becomes of a cell: whether it is written anew, and with which value. NaN empties it.
CHANGE = np.dtype([("changed", bool), ("value", np.float64)])
#: Indices into an array, each with its `CHANGE`s.
Pieces = Iterator[tuple[tuple[Any, ...], np.ndarray]]


def changes_of(changed: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Join a mask and new values into one array of `CHANGE`s."""
    return np.rec.fromarrays([changed, values], CHANGE)


def updated(old: np.ndarray, changes: np.ndarray, empty: float = np.nan) -> np.ndarray:
    """Return `old` with `changes` made. An emptied cell gets the value `empty`."""
    return np.where(changes["changed"], np.nan_to_num(changes["value"], nan=empty), old)


class Arrays:
    """The arrays of one file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.shapes: dict[str, tuple[int, ...]] = {}
        #: Names of the arrays that hold numbers.
        self.numeric: list[str] = []
        #: For each array, the numbers that the file says stand for no reading.
        self.fills: dict[str, list[float]] = defaultdict(list)
        self._loaded: dict[str, Any] = {}

    def read(self, name: str, where: tuple[Any, ...] = ()) -> np.ndarray:
        """An array, or the part of it at the index `where`."""
        if name not in self._loaded:
            check_values(self.path, self.shapes[name])
            with parsing(self.path):
                self._loaded[name] = self._load(name)
        return self._loaded[name][where]

    def rewrite(self, target: Path, name: str, pieces: Pieces) -> None:
        """Write a copy of the file with `pieces` put into one array. Integers become floats."""
        array = self.read(name)
        array = array.astype(array.dtype if array.dtype.kind == "f" else np.float64)
        for where, changes in pieces:
            array[where] = updated(array[where], changes)
        self._save(target, name, array)

    def find(self, *names: str) -> str | None:
        """The first array that has one of these lower-case names, in any case and any group."""
        found = {key.rsplit("/")[-1].lower(): key for key in self.shapes}
        return next((found[name] for name in names if name in found), None)

    def _add(self, name: str, shape: tuple[int, ...], numeric: bool) -> None:
        self.shapes[name] = tuple(shape)
        self.numeric += [name] if numeric else []

    def _load(self, name: str) -> np.ndarray:
        raise NotImplementedError

    def _save(self, target: Path, name: str, array: np.ndarray) -> None:
        raise NotImplementedError


def open_arrays(path: Path) -> Arrays:
    """Open a file of arrays. MAT v7.3 is told from older MAT by its content."""
    suffix = path.suffix.lower()
    with parsing(path):
        if suffix in (".npy", ".npz"):
            return Npz(path) if zipfile.is_zipfile(path) or suffix == ".npz" else Npy(path)
        return Mat(path) if suffix == ".mat" and not h5py.is_hdf5(path) else Hdf5(path)


def _npy_header(path: Path, file: IO[bytes], size: int) -> tuple[tuple[int, ...], np.dtype]:
    first_version = npy.read_magic(file) == (1, 0)
    read = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    if not dtype.hasobject and math.prod(shape) * dtype.itemsize > size:
        raise DmpjnetError(
            f"{path} claims an array of shape {shape} but holds only {size:,} bytes of it. It is "
            "truncated or damaged: copy or export it again."
        )
    check_values(path, [size // 8])
    return shape, dtype


def _pickled(path: Path) -> DmpjnetError:
    return DmpjnetError(
        f"{path} holds pickled objects, which can run code, so it is not opened. If you trust it, "
        "convert it: numpy.save('out.npy', numpy.load(FILE, allow_pickle=True).astype(float))."
    )


class Npy(Arrays):
    """One NumPy array, under the name "data"."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with path.open("rb") as file:
            shape, dtype = _npy_header(path, file, path.stat().st_size)
        if dtype.hasobject:
            raise _pickled(path)
        self._add("data", shape, dtype.kind in "biuf")

    def _load(self, name: str) -> np.ndarray:
        return np.load(self.path, allow_pickle=False)

    def _save(self, target: Path, name: str, array: np.ndarray) -> None:
        with target.open("wb") as file:
            np.save(file, array)


class Npz(Arrays):
    """A NumPy archive. A SciPy sparse matrix shows as one array, "adjacency"."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        pickled = False
        with zipfile.ZipFile(path) as archive:
            for member in archive.infolist():
                with archive.open(member) as file:
                    shape, dtype = _npy_header(path, file, member.file_size)
                pickled |= dtype.hasobject
                if not dtype.hasobject:
                    self._add(member.filename.removesuffix(".npy"), shape, dtype.kind in "biuf")
        if pickled and not self.numeric:
            raise _pickled(path)
        self._sparse = False
        if {"format", "shape", "data"} <= set(self.shapes):
            shape = tuple(self.read("shape").tolist())
            graphs.check_size(max(shape))
            self.shapes, self.numeric, self._sparse = {"adjacency": shape}, ["adjacency"], True

    def _load(self, name: str) -> np.ndarray:
        if self._sparse:
            return _dense(sparse.load_npz(self.path))
        with np.load(self.path, allow_pickle=False) as archive:
            return archive[name]

    def _save(self, target: Path, name: str, array: np.ndarray) -> None:
        with zipfile.ZipFile(self.path) as source, zipfile.ZipFile(target, "w") as copy:
            for member in source.infolist():
                with (
                    source.open(member) as old,
                    copy.open(duplicate(member), "w", force_zip64=True) as new,
                ):
                    if member.filename.removesuffix(".npy") == name:
                        npy.write_array(new, array)
                    else:
                        shutil.copyfileobj(old, new)


def _dense(matrix: Any) -> np.ndarray:
    """A sparse matrix as an array. SciPy would sum repeated entries; here they count once."""
    if matrix.format in ("csr", "csc", "bsr"):
        matrix.check_format(full_check=True)
    entries = matrix.tocoo()
    dense = np.zeros(entries.shape)
    order = np.argsort(np.abs(entries.data))
    dense[entries.row[order], entries.col[order]] = entries.data[order]
    return dense


class Mat(Arrays):
    """A MATLAB file up to v7."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        for name, shape, kind in io.whosmat(path):
            self._add(name, shape, kind not in ("char", "cell", "struct", "object", "function"))

    def _load(self, name: str) -> np.ndarray:
        array = io.loadmat(self.path, variable_names=[name])[name]
        if array.dtype == object:  # a cell array, as of sensor ids
            return np.array([np.squeeze(cell).tolist() for cell in array.ravel()])
        return _dense(array) if sparse.issparse(array) else array

    def _save(self, target: Path, name: str, array: np.ndarray) -> None:
        """Replace one variable, and copy the others as bytes: SciPy cannot write all it reads."""
        for shape in self.shapes.values():
            check_values(self.path, shape)
        with self.path.open("rb") as file:
            header = bytearray(file.read(_MAT_HEADER))
            file.seek(0)
            if header[-2:] != b"IM":  # version 4, or big-endian: plain arrays only
                stored = {k: v for k, v in io.loadmat(file).items() if not k.startswith("__")}
                io.savemat(target, stored | {name: array}, appendmat=False)
                return
            # MATLAB's objects all go by one name, so this cannot be a dict.
            names, parts = zip(*varmats_from_mat(file), strict=True)
        variables = [part.getvalue()[_MAT_HEADER:] for part in parts]
        old = variables[position := names.index(name)]
        io.savemat(new := BytesIO(), {name: array}, do_compression=old[0] == _MAT_COMPRESSED)
        variables[position] = new.getvalue()[_MAT_HEADER:]
        objects = int.from_bytes(header[_MAT_OBJECTS], "little")
        if 0 < objects < self.path.stat().st_size:
            objects += len(variables[position]) - len(old)
            header[_MAT_OBJECTS] = objects.to_bytes(8, "little")
        target.write_bytes(b"".join([header, *variables]))


class Hdf5(Arrays):
    """HDF5, read in pieces. MAT v7.3 is HDF5 with the axes reversed."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.reversed = path.suffix.lower() == ".mat"
        #: Groups that pandas wrote, and whether the file is in our own format.
        self.frames: list[str] = []
        self._plugins: set[int] = set()
        with h5py.File(path) as file:
            self.ours = file.attrs.get("format") == "dmpjnet-series"
            if self.ours and file.attrs["version"] > HDF5_VERSION:
                raise DmpjnetError(f"{path} is in a newer format than this dmpjnet reads. Upgrade.")
            file.visititems(self._visit)
        for code in self._plugins:
            # netCDF4 brings filters too, which fail under h5py: these must take their place.
            if find_spec("hdf5plugin") or not h5py.h5z.filter_avail(code):
                need("hdf5plugin", "blosc", path).register(code)

    def _visit(self, name: str, item: Any) -> None:
        if isinstance(item, h5py.Group):
            self.frames += [name] if "pandas_type" in item.attrs else []
        elif isinstance(item, h5py.Dataset) and item.shape and not name.startswith("#"):
            if item.external or item.is_virtual:
                return  # their values live in other files, which the user did not name
            # Past any real compression, an array only claims to be big.
            if item.nbytes > 2000 * item.id.get_storage_size():
                check_values(self.path, item.shape)
            self._plugins |= set(_plugins(item))
            fills = (np.ravel(item.attrs.get(key, [])) for key in ("_FillValue", "missing_value"))
            self.fills[name] = [x for values in fills if values.dtype.kind in "iuf" for x in values]
            text = item.attrs.get("MATLAB_class") == b"char"
            self._add(name, self._turn(item.shape), item.dtype.kind in "biuf" and not text)

    def read(self, name: str, where: tuple[Any, ...] = ()) -> np.ndarray:
        if not where:
            check_values(self.path, self.shapes[name])
        with parsing(self.path), h5py.File(self.path) as file:
            values = file[name][self._turn(where)]
        return values.T if self.reversed else values

    def attribute(self, name: str, key: str) -> str:
        """An array's attribute as text, which is empty if it has none."""
        with parsing(self.path), h5py.File(self.path) as file:
            value = file[name].attrs.get(key, "")
        return value.decode("latin-1") if isinstance(value, bytes) else str(value)

    def rewrite(self, target: Path, name: str, pieces: Pieces) -> None:
        with self.copy(target, [name]) as file:
            for where, changes in pieces:
                index, empty = self._turn(where), [*self.fills[name], np.nan][0]
                new = changes.T if self.reversed else changes
                file[name][index] = updated(file[name][index], new, empty)

    def copy(self, target: Path, names: list[str]) -> h5py.File:
        """An open copy of the file in which the arrays `names` can hold fractions."""
        shutil.copyfile(self.path, target)
        file = h5py.File(target, "r+")
        for name in names:
            if (old := file[name]).dtype.kind == "f":
                continue
            aliases = _hard_links(file, old)
            del file[name]
            # Packing to so many bits would cut the fractions off again.
            changes = {"dtype": np.float64, "scaleoffset": None} | _compression(old)
            new = file.create_dataset_like(name, old, **changes)
            new.attrs.update({key: old.attrs[key] for key in old.attrs})
            if "_FillValue" in new.attrs:  # NetCDF wants it in the array's type
                new.attrs["_FillValue"] = np.asarray(new.attrs["_FillValue"], np.float64)
            for alias in aliases - {name}:
                del file[alias]
                file[alias] = new
            if self.reversed:
                new.attrs["MATLAB_class"] = np.bytes_("double")
            for start in range(0, len(old), 1024):
                new[start : start + 1024] = old[start : start + 1024]
        return file

    def _turn(self, axes: tuple[Any, ...]) -> tuple[Any, ...]:
        return axes[::-1] if self.reversed else axes


def _hard_links(file: h5py.File, dataset: h5py.Dataset) -> set[str]:
    """All the names of a dataset."""
    links: dict[str, Any] = {}
    file.visititems_links(links.__setitem__)
    return {x for x in links if isinstance(links[x], h5py.HardLink) and file[x] == dataset}


def _plugins(dataset: h5py.Dataset) -> dict[int, tuple[int, ...]]:
    """The settings of each filter that a dataset needs and h5py lacks, by its number."""
    plist = dataset.id.get_create_plist()
    found = (plist.get_filter(index) for index in range(plist.get_nfilters()))
    foreign = (f for f in found if f[0] > _BUILT_IN_FILTERS and f[0] != h5py.h5z.FILTER_LZF)
    return {code: settings for code, _, settings, _ in foreign}


def _compression(dataset: h5py.Dataset) -> dict[str, Any]:
    """The arguments that name a dataset's plug-in filter, which h5py does not copy by itself."""
    code, settings = next(iter(_plugins(dataset).items()), (None, None))
    return {"compression": code, "compression_opts": settings} if code else {}
