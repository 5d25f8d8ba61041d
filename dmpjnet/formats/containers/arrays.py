"""Files of named arrays: NPY, NPZ, MAT and HDF5. Shapes are known before anything is loaded."""

import math
import shutil
import zipfile
import zlib
from collections.abc import Generator, Iterable, Sequence
from contextlib import closing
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
from dmpjnet.formats.containers.hdf5_widening import copy_widened, plugins_of
from dmpjnet.formats.containers.number_types import NumberType
from dmpjnet.formats.guards import check_claim, check_values, parsing
from dmpjnet.storage import copy_zip

HDF5_VERSION = 1
#: HDF5 filters that may drop digits each time that they pack a chunk, by their numbers.
_LOSSY_FILTERS = {32013: "ZFP", 32017: "SZ", 32019: "JPEG", 32024: "SZ3", 32028: "SPERR"}
_MAT_COMPRESSED = 15
_MAT_FLAGS, _MAT_GLOBAL = 17, 4  # the byte of a variable that holds its flags, and one of those
_MAT_HEADER, _MAT_OBJECTS = 128, slice(116, 124)  # the latter holds the offset of their data
#: What becomes of a cell: whether it is written anew, and with which value. NaN empties it.
CHANGE = np.dtype([("changed", bool), ("value", np.float64)])
#: Each is the name of an array, an index into it, and the `CHANGE`s there.
Pieces = Iterable[tuple[str, tuple[Any, ...], np.ndarray]]


def changes_of(changed: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Join a mask and new values into one array of `CHANGE`s."""
    return np.rec.fromarrays([changed, values], CHANGE)


class Arrays:
    """The arrays of one file. If it `reads_in_part`, a `corner` is read without the rest."""

    reads_in_part = True

    def __init__(self, path: Path) -> None:
        self.path = path
        self.shapes: dict[str, tuple[int, ...]] = {}
        #: The arrays that hold numbers, and how they do.
        self.numeric: dict[str, NumberType] = {}
        self._sparse: set[str] = set()
        self._loaded: dict[str, Any] = {}

    def read(self, name: str, where: tuple[Any, ...] = ()) -> np.ndarray:
        """An array, or the part of it at the index `where`."""
        if name not in self._loaded:
            check_values(self.path, self.shapes[name])
            with parsing(self.path):
                loaded = self._load(name)
                self._loaded[name] = _dense(loaded) if sparse.issparse(loaded) else loaded
        return self._loaded[name][where]

    def corner(self, name: str, where: tuple[Any, ...]) -> np.ndarray:
        """The same, for an index whose slices all begin at 0."""
        check_values(self.path, np.broadcast_to(0, self.shapes[name])[where].shape)
        return self.read(name, where)

    def read_sparse(self, name: str) -> sparse.coo_array | None:
        """A matrix as its entries, which may repeat, or None if it is not stored as sparse."""
        if name not in self._sparse:
            return None
        with parsing(self.path):
            return _entries(self._load(name))

    def check_copy(self, name: str) -> None:
        """Refuse a file that would lose something if this array were written anew."""
        check_values(self.path, self.shapes[name])
        if name in self._sparse:
            raise DmpjnetError(
                f"{self.path} holds a sparse matrix, and its copy would be none. Save it as a full "
                "array."
            )

    def rewrite(self, target: Path, pieces: Pieces) -> None:
        """Write a copy of the file with `pieces` put in. Only in HDF5 may several arrays change."""
        array = None
        for name, where, changes in (piece for piece in pieces if piece[2]["changed"].any()):
            if array is None:
                array = self.read(name).astype(self.numeric[name].written)
            array[where] = self.numeric[name].updated(array[where], changes)
        if array is None:
            shutil.copyfile(self.path, target)
        else:
            self._save(target, name, array)

    def find(self, *names: str) -> str | None:
        """The first array that has one of these lower-case names, in any case and any group."""
        found = {key.rsplit("/")[-1].lower(): key for key in self.shapes}
        return next((found[name] for name in names if name in found), None)

    def _add(self, name: str, shape: Sequence[int], dtype: Any, **traits: Any) -> None:
        self.shapes[name] = tuple(shape)
        if np.dtype(dtype).kind in "biuf":
            self.numeric[name] = NumberType(f"the array '{name}'", np.dtype(dtype), **traits)

    def _load(self, name: str) -> Any:
        raise NotImplementedError

    def _save(self, target: Path, name: str, array: np.ndarray) -> None:
        raise NotImplementedError


def open_arrays(path: Path) -> Arrays:
    """Open a file of arrays. MAT v7.3 is told from older MAT by its content."""
    suffix = path.suffix.lower()
    with parsing(path):
        if suffix in (".npy", ".npz"):
            return NumPy(path)
        return Mat(path) if suffix == ".mat" and not h5py.is_hdf5(path) else Hdf5(path)


class NumPy(Arrays):
    """An NPZ archive, or an NPY array named "data". A SciPy sparse matrix shows as "adjacency"."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._zipped, pickled = zipfile.is_zipfile(path) or path.suffix.lower() == ".npz", False
        for name, file, size in self._members():
            shape, _, dtype = _header(file)
            if not dtype.hasobject and math.prod(shape) * dtype.itemsize > size:
                raise DmpjnetError(
                    f"{path} claims an array of shape {shape} but holds only {size:,} bytes of it. "
                    "It is truncated or damaged: copy or export it again."
                )
            if dtype.kind not in "biuf" or len(shape) < 2:  # a signal is checked when it is read
                check_values(path, [size // 8])
            check_claim(path, shape or (1,))
            pickled |= dtype.hasobject
            if not dtype.hasobject:
                self._add(name, shape, dtype)
        if pickled and not self.numeric:
            raise DmpjnetError(
                f"{path} holds pickled objects, which can run code, so it is not opened. If you "
                "trust it, convert it: numpy.save('out.npy', numpy.load(FILE, allow_pickle=True)"
                ".astype(float))."
            )
        if {"format", "shape", "data"} <= set(self.shapes):
            shape = tuple(self.read("shape").tolist())
            graphs.check_size(max(shape), path)
            self.shapes, self.numeric, self._sparse = {}, {}, {"adjacency"}
            self._add("adjacency", shape, float)

    def corner(self, name: str, where: tuple[Any, ...]) -> np.ndarray:
        if self._sparse or name in self._loaded:
            return super().corner(name, where)
        ends = [x.stop if isinstance(x, slice) else None for x in where]
        box = np.broadcast_to(0, self.shapes[name])[tuple(map(slice, ends))].shape
        check_values(self.path, box)
        with parsing(self.path), closing(self._members()) as members:
            return _read_box(next(file for key, file, _ in members if key == name), box)[where]

    def _members(self) -> Generator[tuple[str, IO[bytes], int]]:
        """Each array's name, its open file and the size of that."""
        if not self._zipped:
            with self.path.open("rb") as whole:
                yield "data", whole, self.path.stat().st_size
            return
        with zipfile.ZipFile(self.path) as archive:
            for member in archive.infolist():
                with archive.open(member) as file:
                    yield member.filename.removesuffix(".npy"), file, member.file_size

    def _load(self, name: str) -> Any:
        if self._sparse:
            return sparse.load_npz(self.path)
        with self.path.open("rb") as file:
            loaded = np.load(file, allow_pickle=False)
            return loaded[name] if self._zipped else loaded

    def _save(self, target: Path, name: str, array: np.ndarray) -> None:
        if self._zipped:
            for _, _, new in copy_zip(self.path, target, (name, f"{name}.npy")):
                np.save(new, array)
        else:
            with target.open("wb") as file:
                np.save(file, array)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """An NPY array's shape, whether it is in Fortran's order, and its type."""
    first_version = npy.read_magic(file) == (1, 0)
    return (npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0)(file)


def _read_box(file: IO[bytes], box: tuple[int, ...]) -> np.ndarray:
    """The first entries along each axis of an NPY array. NumPy cannot map one in an archive."""
    shape, fortran, dtype = _header(file)
    shape, box = (shape[::-1], box[::-1]) if fortran else (shape, box)
    values, start = np.empty(box, dtype), file.tell()
    # From the last axis that is cut on, the entries lie in one piece.
    outer = max((axis for axis, size in enumerate(shape) if box[axis] < size), default=0)
    for index in np.ndindex(box[:outer]):
        first = np.ravel_multi_index((*index, *[0] * (len(shape) - outer)), shape)
        file.seek(start + int(first) * dtype.itemsize)
        values[index] = np.frombuffer(file.read(values[index].nbytes), dtype).reshape(box[outer:])
    return values.T if fortran else values


def _entries(matrix: Any) -> sparse.coo_array:
    if matrix.format in ("csr", "csc", "bsr"):
        matrix.check_format(full_check=True)
    return sparse.coo_array(matrix)


def _dense(matrix: Any) -> np.ndarray:
    """A sparse matrix as an array. SciPy would sum repeated entries; here they count once."""
    entries = _entries(matrix)
    dense = np.zeros(entries.shape)
    order = np.argsort(np.abs(entries.data))
    dense[entries.row[order], entries.col[order]] = entries.data[order]
    return dense


class Mat(Arrays):
    """A MATLAB file up to v7."""

    reads_in_part = False

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        for name, shape, kind in io.whosmat(path):
            # MATLAB may store whole doubles as bytes, so only the class tells the type.
            other = kind in ("char", "cell", "struct", "object", "function")
            dtype = object if other else np.sctypeDict.get(kind, float)
            self._add(name, shape, dtype, states=kind == "logical")
            if kind == "sparse":
                self._sparse.add(name)

    def check_copy(self, name: str) -> None:
        super().check_copy(name)
        if self._order() == b"MI":
            raise DmpjnetError(
                f"{self.path} is big-endian, and cannot be written so. Load it and save it again."
            )

    def _order(self) -> bytes:
        """IM or MI, for the order of bytes. A file of version 4 has neither."""
        with self.path.open("rb") as file:
            return file.read(_MAT_HEADER)[-2:]

    def _load(self, name: str) -> Any:
        array = io.loadmat(self.path, variable_names=[name])[name]
        if array.dtype == object:  # a cell array, as of sensor ids
            return np.array([np.squeeze(cell).tolist() for cell in array.ravel()])
        return array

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
        self._claimed: set[str] = set()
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
                check_claim(self.path, item.shape)
                self._claimed.add(name)
            self._plugins |= set(plugins_of(item))
            marks = (np.ravel(item.attrs.get(key, [])) for key in ("_FillValue", "missing_value"))
            fills = [x for values in marks if values.dtype.kind in "iuf" for x in values]
            matlab = item.attrs.get("MATLAB_class")
            bits = item.id.get_type().get_class() in (h5py.h5t.ENUM, h5py.h5t.BITFIELD)
            dtype = str if matlab == b"char" else item.dtype
            states = bits or matlab == b"logical"
            self._add(name, self._turn(item.shape), dtype, fills=fills, states=states)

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
        for claimed in self._claimed:
            check_values(self.path, self.shapes[claimed])
        with parsing(self.path), h5py.File(self.path) as file:
            lossy = [_LOSSY_FILTERS[x] for x in plugins_of(file[name]) if x in _LOSSY_FILTERS]
            digits, floats = file[name].scaleoffset, file[name].dtype.kind == "f"
        # Among integers, a setting of 0 has it take as many bits as they need.
        if lossy := lossy + ["scale-offset"] * (digits is not None and bool(digits or floats)):
            raise DmpjnetError(
                f"{self.path}: '{name}' is packed by {lossy[0]}, which would alter true readings "
                f"if it were written anew. Unpack it first: h5repack -f {name}:NONE FILE COPY."
            )

    def rewrite(self, target: Path, pieces: Pieces) -> None:
        copy_widened(self.path, target, [name for name, x in self.numeric.items() if x.widened])
        with h5py.File(target, "r+") as file:
            for name, where, changes in (piece for piece in pieces if piece[2]["changed"].any()):
                index, stored = self._turn(where), changes.T if self.reversed else changes
                file[name][index] = self.numeric[name].updated(file[name][index], stored)

    def _turn(self, axes: tuple[Any, ...]) -> tuple[Any, ...]:
        return axes[::-1] if self.reversed else axes
