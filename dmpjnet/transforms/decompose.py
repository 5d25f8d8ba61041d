"""Float64 eigendecompositions behind the transforms, with order and signs fixed."""

import hashlib
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import linalg, sparse
from scipy.sparse import csgraph
from torch import Tensor

from dmpjnet.errors import DmpjnetError
from dmpjnet.graphs import square_matrix
from dmpjnet.storage import cached

CACHE_FROM_NODES = 1000
_REPEATED = 1e-9  # relative gap under which two eigenvalues of a shift count as one
_CLOSE_COSINES = 1e-4  # eigh mixes planes that are closer, so Schur separates them
_ZERO_SINE = 1e-11  # a smaller subdiagonal entry of the Schur form is rounding, not a rotation
_MAX_CONDITION = 1e7  # of eigenvectors; beyond it, float32 keeps no digit through their inverse
_ASYMMETRY = 1e-6  # relative; loose enough for an operator that was normalised in float32


def blank_shift(nodes: int) -> Tensor:
    """A placeholder shift operator, for a transform whose basis will come from a state dict."""
    return torch.empty(nodes, nodes, device="meta")


def is_blank(shift: Any) -> bool:
    """Whether `shift` came from `blank_shift`."""
    return isinstance(shift, Tensor) and shift.is_meta


class Decomposition(NamedTuple):
    """A real basis in which a Fourier matrix is diagonal up to 2×2 rotations.

    Where `paired[k]`, eigenvalues k and n−1−k are conjugate, and the eigenvector of k is
    `vectors[:, k] + 1j * vectors[:, n-1-k]`. `dual` inverts `vectors`; it is empty when the
    transpose does. Eigenvalue k is `exp(log_radii[k] + 1j * angles[k])`.

    A complex Fourier matrix has no real basis. Then nothing is paired, and `vectors` is (2, n, n):
    the real and the imaginary part of its unitary eigenvectors.
    """

    vectors: np.ndarray
    dual: np.ndarray
    angles: np.ndarray
    log_radii: np.ndarray
    paired: np.ndarray


def shift_eigenvectors(shift: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Ascending eigenvalues, unit eigenvectors, and their inverse unless they are orthogonal."""
    matrix = _shift_matrix(shift)
    if not np.isfinite(matrix).all():
        raise DmpjnetError("The shift operator has infinite or missing entries.")
    if _is_symmetric(matrix):
        return *_canonical_eigh((matrix + matrix.conj().T) / 2), None
    if np.iscomplexobj(matrix):
        raise DmpjnetError(
            "A complex shift operator must be Hermitian. dmpjnet.graphs.shift_operator builds one "
            "as 'magnetic'."
        )
    scale = _symmetrising_scale(matrix)
    symmetric = scale[:, None] * matrix / scale
    if not _is_symmetric(symmetric):
        raise DmpjnetError(
            "The shift operator is directed, so it has no real Fourier basis. Build it with "
            "dmpjnet.graphs.shift_operator, whose 'magnetic' keeps the direction."
        )
    values, orthogonal = _canonical_eigh((symmetric + symmetric.T) / 2)
    vectors = orthogonal / scale[:, None]
    norms = np.linalg.norm(vectors, axis=0)
    return values, vectors / norms, norms[:, None] * orthogonal.T * scale


def decompose_gft(shift: Any) -> Decomposition:
    """Decompose the graph Fourier matrix of `shift`. The arrays may be shared: only read them.

    Large ones are cached on disk by content. Of small ones the last is kept, for a stack's layers.
    """
    matrix = _shift_matrix(shift)
    if len(matrix) < CACHE_FROM_NODES:
        return _remembered(matrix.tobytes(), matrix.dtype, len(matrix))

    def write(path: Path) -> None:
        np.savez(path, **decompose_afresh(matrix)._asdict())

    def read(path: Path) -> Decomposition:
        with np.load(path) as stored:
            return Decomposition(*(stored[field] for field in Decomposition._fields))

    digest = hashlib.sha256(np.ascontiguousarray(matrix).data).hexdigest()
    return cached(f"bases/v1-{digest}.npz", write, read)


@lru_cache(maxsize=1)
def _remembered(entries: bytes, dtype: np.dtype, nodes: int) -> Decomposition:
    return decompose_afresh(np.frombuffer(entries, dtype).reshape(nodes, nodes))


def decompose_dft(length: int) -> Decomposition:
    """Candan's Hermite-like eigenvectors of the unitary DFT; mode k has angle −πk/2."""
    identity = np.eye(length)
    steps = np.arange(length)
    commuting = np.roll(identity, 1, 0) + np.roll(identity, -1, 0)
    commuting += np.diag(2 * np.cos(2 * np.pi * steps / length))
    modes: dict[int, np.ndarray] = {}
    # Even and odd vectors are found apart, as an even and an odd one can share an eigenvalue.
    for parity, sign in enumerate((1, -1)):
        span = (identity + sign * identity[-steps])[:, parity : (length + 2 - parity) // 2]
        span /= np.linalg.norm(span, axis=0)
        vectors = span @ np.linalg.eigh(span.T @ commuting @ span)[1][:, ::-1]
        modes |= {2 * rank + parity: vector for rank, vector in enumerate(vectors.T)}
    indices = sorted(modes)
    return Decomposition(
        vectors=np.stack([modes[index] for index in indices], 1),
        dual=np.empty(0),
        angles=-np.pi / 2 * np.array(indices),
        log_radii=np.zeros(length),
        paired=np.zeros(length),
    )


def _shift_matrix(shift: Any) -> np.ndarray:
    """A shift as an array, which is complex only if it has to be."""
    matrix = square_matrix(shift, "shift operator", real=False)
    return matrix if matrix.imag.any() else matrix.real


def _decompose_unitary(fourier: np.ndarray) -> Decomposition:
    # The Schur form of a unitary matrix is diagonal, and its vectors are orthonormal even where
    # eigenvalues repeat.
    form, vectors = linalg.schur(fourier, output="complex")
    angles = np.angle(form.diagonal())
    angles[angles < _ZERO_SINE - np.pi] = np.pi  # the branch cut, as for a real matrix
    order = np.argsort(angles, kind="stable")
    parts, zeros = np.stack([vectors.real, vectors.imag]), np.zeros(len(form))
    return Decomposition(parts[..., order], np.empty(0), angles[order], zeros, zeros)


def decompose_afresh(shift: np.ndarray) -> Decomposition:
    """`decompose_gft`, with nothing cached."""
    _, eigenvectors, inverse = shift_eigenvectors(shift)
    if np.iscomplexobj(eigenvectors):
        return _decompose_unitary(eigenvectors.conj().T)
    values, modes = _orthogonal_modes(eigenvectors.T) if inverse is None else _modes(inverse)
    upper = np.flatnonzero(values.imag > 0)
    upper = upper[np.argsort(np.angle(values[upper]), kind="stable")]
    real = np.flatnonzero(values.imag == 0)
    real = real[np.argsort(values[real].real, kind="stable")]
    vectors = np.hstack([modes[:, upper[::-1]].imag, modes[:, real].real, modes[:, upper].real])
    turns = np.angle(values[upper])
    # A negative eigenvalue lies on the branch cut of the logarithm: it takes the angle +π.
    angles = np.concatenate([-turns[::-1], np.pi * (values[real].real < 0), turns])
    ordered = values[np.concatenate([upper[::-1], real, upper])]
    return Decomposition(
        vectors=vectors,
        dual=np.empty(0) if inverse is None else np.linalg.inv(vectors),
        angles=angles,
        log_radii=np.zeros(len(shift)) if inverse is None else np.log(np.abs(ordered)),
        paired=(ordered.imag != 0).astype(np.float64),
    )


def _orthogonal_modes(fourier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenpairs on or above the real axis, from the real Schur form of an orthogonal matrix.

    The symmetric part shares its invariant planes, so one `eigh` leaves only tiny blocks for
    Schur: several times faster than Schur on the whole, and just as orthogonal.
    """
    cosines, planes = np.linalg.eigh((fourier + fourier.T) / 2)
    turned = fourier @ planes
    values, modes = [], []
    for group in _groups(cosines, _CLOSE_COSINES):
        form, rotation = linalg.schur(planes[:, group].T @ turned[:, group])
        vectors = planes[:, group] @ rotation
        k = 0
        while k < len(form):
            if k + 1 < len(form) and abs(form[k + 1, k]) > _ZERO_SINE:
                sine = form[k, k + 1]
                values.append(complex(form[k, k], abs(sine)))
                modes.append(vectors[:, k] + 1j * np.sign(sine) * vectors[:, k + 1])
                k += 2
            else:
                values.append(complex(np.sign(form[k, k])))
                modes.append(vectors[:, k].astype(complex))
                k += 1
    return np.array(values), np.stack(modes).T


def _modes(fourier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, modes = np.linalg.eig(fourier)
    if np.linalg.cond(modes) > _MAX_CONDITION:
        raise DmpjnetError(
            "The Fourier matrix of this shift operator cannot be diagonalised accurately. Use a "
            "symmetric one, such as --gso sym-adj or --gso lap."
        )
    return values.astype(complex), modes


def _canonical_eigh(symmetric: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`eigh`, with phases and repeated eigenspaces settled by a fixed probe, not by LAPACK."""
    values, vectors = np.linalg.eigh(symmetric)
    # RandomState, unlike Generator, promises the same stream in every NumPy release.
    probe = np.random.RandomState(0).uniform(1, 2, len(values))
    for group in _groups(values, _REPEATED * np.abs(values).max()):
        space = vectors[:, group]
        if space.shape[1] > 1:
            vectors[:, group] = space @ np.linalg.eigh(space.conj().T * probe @ space)[1]
    phases = np.sign(probe @ vectors)
    vectors *= np.where(phases == 0, 1, phases.conj())
    return values, vectors


def _groups(ascending: np.ndarray, gap: float) -> list[slice]:
    edges = [0, *(np.flatnonzero(np.diff(ascending) > gap) + 1), len(ascending)]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def _is_symmetric(matrix: np.ndarray) -> bool:
    return bool(np.abs(matrix - matrix.conj().T).max() <= _ASYMMETRY * np.abs(matrix).max())


def _symmetrising_scale(matrix: np.ndarray) -> np.ndarray:
    """The s for which diag(s) M diag(1/s) is symmetric, if any is: √degree for `row-adj`."""
    two_way = sparse.csr_array(matrix * matrix.T > 0)
    scale = np.ones(len(matrix))
    _, components = csgraph.connected_components(two_way)
    for root in np.unique(components, return_index=True)[1]:
        order, parents = csgraph.breadth_first_order(two_way, root)
        for node in order[1:]:
            parent = parents[node]
            scale[node] = scale[parent] * np.sqrt(matrix[parent, node] / matrix[node, parent])
    return scale
