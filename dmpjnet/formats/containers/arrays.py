"""Files of named arrays: NPY, NPZ, MAT and HDF5. Shapes are known before anything is loaded."""

import math
import shutil
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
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
from dmpjnet.formats.containers.hdf5_widening import plugins_of, widen
from dmpjnet.formats.containers.number_types import NumberType
from dmpjnet.formats.guards import check_values, parsing
from dmpjnet.storage import copy_zip

HDF5_VERSION = 1
#: HDF5 filters that may drop digits each time that they pack a chunk, by their numbers.
_LOSSY_FILTERS = {32013: "ZFP", 32017: "SZ", 32019: "JPEG", 32024: "SZ3", 32028: "SPERR"}
_MAT_COMPRESSED = 15
_MAT_FLAGS, _MAT_GLOBAL = 17, 4  # the byte of a variable that holds its flags, and one of those
_MAT_HEADER, _MAT_OBJECTS = 128, slice(116, 124)  # the latter holds the offset of their data
#: What becomes of a cell: whether it is written anew, and with which value. NaN empties it.
CHANGE = np.dtype([("changed", bool), ("value", np.float64)])
#: Indices into an array, each with its `CHANGE`s.
Pieces = Iterator[tuple[tuple[Any, ...], np.ndarray]]


def changes_of(changed: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Join a mask and new values into one array of `CHANGE`s."""
    return np.rec.fromarrays([changed, values], CHANGE)


class Arrays:
    """The arrays of one file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.shapes: dict[str, tuple[int, ...]] = {}
        #: Names of the arrays that hold numbers.
        self.numeric: list[str] = []
        #: For each array, the numbers that the file says stand for no reading.
        self.fills: dict[str, list[float]] = defaultdict(list)
        #: For each array of numbers, their type, and whether they are truth values or named states.
        self._types: dict[str, tuple[np.dtype[Any], bool]] = {}
        self._loaded: dict[str, Any] = {}

    def read(self, name: str, where: tuple[Any, ...] = ()) -> np.ndarray:
        """An array, or the part of it at the index `where`."""
        if name not in self._loaded:
            check_values(self.path, self.shapes[name])
            with parsing(self.path):
                self._loaded[name] = self._load(name)
        return self._loaded[name][where]

    def type_of(self, name: str) -> NumberType:
        """How an array holds its numbers."""
        dtype, states = self._types[name]
        return NumberType(f"the array '{name}'", dtype, self.fills[name], states=states)

    def check_copy(self, name: str) -> None:
        """Refuse a file that would lose something if this array were written anew."""

    def rewrite(self, target: Path, name: str, stored_as: NumberType, pieces: Pieces) -> None:
        """Write a copy of the file with `pieces` put into one array."""
        array, touched = self.read(name).astype(stored_as.written), False
        for where, changes in pieces:
            array[where] = stored_as.updated(array[where], changes)
            touched |= bool(changes["changed"].any())
        if touched:
            self._save(target, name, array)
        else:
            shutil.copyfile(self.path, target)

    def find(self, *names: str) -> str | None:
        """The first array that has one of these lower-case names, in any case and any group."""
        found = {key.rsplit("/")[-1].lower(): key for key in self.shapes}
        return next((found[name] for name in names if name in found), None)

    def _add(self, name: str, shape: tuple[int, ...], dtype: Any, states: bool = False) -> None:
        self.shapes[name] = tuple(shape)
        if np.dtype(dtype).kind in "biuf":
            self.numeric.append(name)
            self._types[name] = np.dtype(dtype), states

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


def _sparse(path: Path) -> DmpjnetError:
    return DmpjnetError(
        f"{path} holds a sparse matrix, and its copy would be none. Save it as a full array."
    )


class Npy(Arrays):
    """One NumPy array, under the name "data"."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with path.open("rb") as file:
            shape, dtype = _npy_header(path, file, path.stat().st_size)
        if dtype.hasobject:
            raise _pickled(path)
        self._add("data", shape, dtype)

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
                    self._add(member.filename.removesuffix(".npy"), shape, dtype)
        if pickled and not self.numeric:
            raise _pickled(path)
        self._sparse = False
        if {"format", "shape", "data"} <= set(self.shapes):
            shape = tuple(self.read("shape").tolist())
            graphs.check_size(max(shape))
            self.shapes, self.numeric, self._sparse = {}, [], True
            self._add("adjacency", shape, float)

    def check_copy(self, name: str) -> None:
        if self._sparse:
            raise _sparse(self.path)

    def _load(self, name: str) -> np.ndarray:
        if self._sparse:
            return _dense(sparse.load_npz(self.path))
        with np.load(self.path, allow_pickle=False) as archive:
            return archive[name]

    def _save(self, target: Path, name: str, array: np.ndarray) -> None:
        for _, _, new in copy_zip(self.path, target, (name, f"{name}.npy")):
            npy.write_array(new, array)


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
        self._classes = {}
        for name, shape, kind in io.whosmat(path):
            # MATLAB may store whole doubles as bytes, so only the class tells the type.
            other = kind in ("char", "cell", "struct", "object", "function")
            dtype = object if other else np.sctypeDict.get(kind, float)
            self._add(name, shape, dtype, kind == "logical")
            self._classes[name] = kind

    def check_copy(self, name: str) -> None:
        if self._classes[name] == "sparse":
            raise _sparse(self.path)
        if self._order() == b"MI":
            raise DmpjnetError(
                f"{self.path} is big-endian, and cannot be written so. Load it and save it again."
            )

    def _order(self) -> bytes:
        """IM or MI, for the order of bytes. A file of version 4 has neither."""
        with self.path.open("rb") as file:
            return file.read(_MAT_HEADER)[-2:]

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
            if self._order() != b"IM":  # version 4 has only plain arrays
                stored = {k: v for k, v in io.loadmat(file).items() if not k.startswith("__")}
                io.savemat(target, stored | {name: array}, appendmat=False, format="4")
                return
            # MATLAB's objects all go by one name, so this cannot be a dict.
            names, parts = zip(*varmats_from_mat(file), strict=True)
        variables = [part.getvalue()[_MAT_HEADER:] for part in parts]
        old = variables[position := names.index(name)]
        variables[position] = _mat_variable(name, array, old)
        objects = int.from_bytes(header[_MAT_OBJECTS], "little")
        if 0 < objects < self.path.stat().st_size:
            objects += len(variables[position]) - len(old)
            header[_MAT_OBJECTS] = objects.to_bytes(8, "little")
        target.write_bytes(b"".join([header, *variables]))


def _mat_variable(name: str, array: np.ndarray, old: bytes) -> bytes:
    """A variable's bytes. It is compressed, and global, if the `old` one is."""
    io.savemat(file := BytesIO(), {name: array})
    new, compressed = bytearray(file.getvalue()[_MAT_HEADER:]), old[0] == _MAT_COMPRESSED
    start = zlib.decompressobj().decompress(old[8:], _MAT_FLAGS + 1) if compressed else old
    new[_MAT_FLAGS] |= start[_MAT_FLAGS] & _MAT_GLOBAL
    if not compressed:
        return bytes(new)
    packed = zlib.compress(new)
    return old[:4] + len(packed).to_bytes(4, "little") + packed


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
            self._plugins |= set(plugins_of(item))
            fills = (np.ravel(item.attrs.get(key, [])) for key in ("_FillValue", "missing_value"))
            self.fills[name] = [x for values in fills if values.dtype.kind in "iuf" for x in values]
            matlab = item.attrs.get("MATLAB_class")
            bits = item.id.get_type().get_class() in (h5py.h5t.ENUM, h5py.h5t.BITFIELD)
            dtype = str if matlab == b"char" else item.dtype
            self._add(name, self._turn(item.shape), dtype, bits or matlab == b"logical")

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

    def check_copy(self, name: str) -> None:
        with parsing(self.path), h5py.File(self.path) as file:
            lossy = [_LOSSY_FILTERS[x] for x in plugins_of(file[name]) if x in _LOSSY_FILTERS]
            digits, floats = file[name].scaleoffset, file[name].dtype.kind == "f"
        # Among integers, a setting of 0 has it take as many bits as they need.
        if lossy := lossy + ["scale-offset"] * (digits is not None and bool(digits or floats)):
            raise DmpjnetError(
                f"{self.path}: '{name}' is packed by {lossy[0]}, which would alter true readings "
                f"if it were written anew. Unpack it first: h5repack -f {name}:NONE FILE COPY."
            )

    def rewrite(self, target: Path, name: str, stored_as: NumberType, pieces: Pieces) -> None:
        with self.copy(target, {name: stored_as}) as file:
            for where, changes in pieces:
                stored = changes.T if self.reversed else changes
                put(file[name], self._turn(where), stored_as, stored)

    @contextmanager
    def copy(self, target: Path, types: dict[str, NumberType]) -> Iterator[h5py.File]:
        """An open copy of the file, in which the named arrays have the types that are written."""
        shutil.copyfile(self.path, target)
        with h5py.File(target, "r+") as file:
            for name in (name for name in types if types[name].widened):
                widen(file, name)
            yield file

    def _turn(self, axes: tuple[Any, ...]) -> tuple[Any, ...]:
        return axes[::-1] if self.reversed else axes


def put(dataset: h5py.Dataset, index: Any, stored_as: NumberType, changes: np.ndarray) -> None:
    """Make `CHANGE`s in a part of an HDF5 dataset."""
    if changes["changed"].any():
        dataset[index] = stored_as.updated(dataset[index], changes)
