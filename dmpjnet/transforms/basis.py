"""Fixed bases, and how fractional orders become eigenvalues in them."""

from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from dmpjnet.errors import DmpjnetError, check_name
from dmpjnet.transforms import planes
from dmpjnet.transforms.constant import Constant
from dmpjnet.transforms.decompose import Decomposition, decompose_dft, decompose_gft, is_blank
from dmpjnet.transforms.layouts import Dense, Paired

TYPES = ("I", "II")
MAX_CONDITION = 1e5  # beyond it, float32 leaves the type II coefficients under two digits
_Layout = TypeVar("_Layout", Paired, Dense)
_BLANK = Decomposition(*[np.empty(0)] * len(Decomposition._fields))


class Mixing(NamedTuple):
    """An operator that is diagonal in the complex eigenbasis, written in the real basis.

    Conjugate pairs sit at mirrored places, so it maps coordinates c to
    diagonal · c + antidiagonal · reversed(c). Both are planes.
    """

    diagonal: Tensor
    antidiagonal: Tensor

    @classmethod
    def of(cls, eigenvalues: Tensor, paired: Tensor) -> "Mixing":
        """From planes of eigenvalues, and 1 where those of the Fourier matrix are conjugate."""
        half_gap = (eigenvalues - eigenvalues.flip(-1)) * (paired / 2)
        return cls(eigenvalues - half_gap, planes.times_minus_j(half_gap))

    def apply(self, c: Tensor) -> Tensor:
        """Real coordinates (..., rows, n) to planes."""
        c = c.unsqueeze(planes.AXIS)
        return torch.addcmul(self.diagonal * c, self.antidiagonal, c.flip(-1))

    def real_adjoint(self, z: Tensor) -> Tensor:
        """The real part of the adjoint operator applied to planes."""
        mirrored = (self.antidiagonal * z).sum(planes.AXIS).flip(-1)
        return (self.diagonal * z).sum(planes.AXIS) + mirrored


class Diagonal(NamedTuple):
    """The same in a complex eigenbasis, where coordinates are planes and the operator diagonal."""

    values: Tensor

    def apply(self, c: Tensor) -> Tensor:
        """Planes to planes."""
        return planes.multiply(self.values, c)


class Basis(nn.Module):
    """The eigenbasis of a Fourier matrix. Here orders act as type I: λₖ becomes λₖ^aₖ."""

    def __init__(self, size: int, decomposition: Decomposition) -> None:
        super().__init__()
        self.size = size
        self.vectors = Constant(decomposition.vectors)
        self.dual = Constant(decomposition.dual)
        self.angles = Constant(decomposition.angles)
        self.log_radii = Constant(decomposition.log_radii)
        self.paired = Constant(decomposition.paired)
        #: Whether the Fourier matrix is unitary.
        self.orthogonal = decomposition.dual.size == 0
        self._rotations = int(decomposition.paired.sum()) // 2
        self._layouts: dict[object, tuple[Tensor, Any]] = {}
        self.register_load_state_dict_post_hook(type(self)._after_loading)

    @property
    def dtype(self) -> torch.dtype:
        """The precision that the basis computes in."""
        return self.vectors.value.dtype

    @property
    def unitary(self) -> bool:
        """Whether the operator is unitary at every order, so that its adjoint inverts it."""
        return self.orthogonal

    @property
    def real(self) -> bool:
        """Whether the Fourier matrix is real, as it is for every shift but the magnetic one."""
        return self.vectors.value.ndim < 3

    def eigenvalues(self, orders: Tensor) -> Tensor:
        """Orders (..., rows, n or 1) to planes (..., 2, rows, n)."""
        values = planes.unit(orders * self.angles.value)
        if self.orthogonal:
            return values
        return values * (orders * self.log_radii.value).exp().unsqueeze(planes.AXIS)

    def both_ways(self, orders: Tensor) -> list[Tensor]:
        """The `eigenvalues`, followed by those of the inverse's adjoint if they differ."""
        values = self.eigenvalues(orders)
        return [values] if self.unitary else [values, planes.conjugate_reciprocal(values)]

    def coordinates(self, x: Tensor) -> Tensor:
        """Signals along the last axis, in the basis. A complex basis takes and gives planes."""
        if not self.real:
            return planes.matmul(x, planes.conjugate(self.vectors.value))
        return x @ (self.vectors.value if self.orthogonal else self.dual.value.T)

    def signal(self, c: Tensor) -> Tensor:
        """The inverse of `coordinates`."""
        return c @ self.vectors.value.T if self.real else planes.matmul(c, self.vectors.value.mT)

    def mixing(self, eigenvalues: Tensor) -> Mixing | Diagonal:
        """The operator with these eigenvalues, in the basis."""
        if not self.real:
            return Diagonal(eigenvalues)
        return Mixing.of(eigenvalues, self.paired.value)

    def apply_operator(self, operator: Mixing | Diagonal, x: Tensor) -> Tensor:
        """The coordinates, as planes, of an operator's result on real signals (..., rows, n)."""
        return operator.apply(self.coordinates(x if self.real else planes.from_complex(x)))

    def apply_adjoint(self, operator: Mixing | Diagonal, c: Tensor) -> Tensor:
        """The real part of the signals that an operator's adjoint makes of coordinates."""
        if isinstance(operator, Mixing):
            return self.signal(operator.real_adjoint(c))
        turned = planes.multiply(planes.conjugate(operator.values), c)
        return self.signal(turned).select(planes.AXIS, 0)

    def layout(self, kind: type[_Layout], *sizes: int) -> _Layout:
        """The basis as the fused filter takes it, kept until a load or a cast replaces it."""
        vectors = self.vectors.value
        kept = self._layouts.get((kind, sizes))
        if kept is None or kept[0] is not vectors:
            dual = None if self.orthogonal else self.dual.value
            with torch.inference_mode(False):  # or training could not use what inference made
                kept = vectors, kind.of(vectors, dual, self._rotations, *sizes)
            self._layouts[kind, sizes] = kept
        return kept[1]

    def matrix(self, eigenvalues: Tensor) -> Tensor:
        """The dense operator, as planes (..., 2, n, n), for one row of eigenvalues."""
        identity = torch.eye(self.size, dtype=self.dtype, device=eigenvalues.device)
        return self.signal(self.apply_operator(self.mixing(eigenvalues), identity)).mT

    def _after_loading(self, _: object) -> None:
        self.orthogonal = self.dual.value.numel() == 0
        self._rotations = int(self.paired.exact().sum()) // 2


class GraphPolynomialBasis(Basis):
    """Type II on a graph: λₖ becomes Σₙ Cₙ λₖⁿ, Cₙ = Σⱼ Pₙⱼ λⱼ^aₙ, P the inverse Vandermonde."""

    unitary = False

    def __init__(self, size: int, decomposition: Decomposition) -> None:
        super().__init__(size, decomposition)
        self.powers, self.interpolation = Constant(persistent=False), Constant()
        if decomposition is _BLANK:
            return
        powers = self._tabulate_powers()
        condition = np.linalg.cond(powers) if np.isfinite(powers).all() else np.inf
        if condition > MAX_CONDITION:
            raise DmpjnetError(
                f"The type II graph transform is ill-conditioned on this shift operator "
                f"(condition {condition:.0e}, limit {MAX_CONDITION:.0e}). Use another, such as "
                "--gso lap or --gso sym-adj, or a type I graph transform (dmpjfrft-i-i)."
            )
        inverse = np.linalg.inv(powers)
        self.interpolation.set([np.abs(inverse), np.angle(inverse)])

    def _tabulate_powers(self) -> np.ndarray:
        logarithms = self.log_radii.exact().numpy() + 1j * self.angles.exact().numpy()
        with np.errstate(over="ignore", invalid="ignore"):
            powers = np.exp(np.outer(logarithms, np.arange(self.size)))
        self.powers.set([powers.real.T, powers.imag.T])
        return powers

    def _after_loading(self, keys: object) -> None:
        super()._after_loading(keys)
        self._tabulate_powers()

    def eigenvalues(self, orders: Tensor) -> Tensor:
        moduli, phases = self.interpolation.value
        orders = orders.unsqueeze(-1)
        phases = torch.addcmul(phases, orders, self.angles.value)
        if not self.orthogonal:
            moduli = moduli * (orders * self.log_radii.value).exp()
        real, imaginary = (moduli * phases.cos()).sum(-1), (moduli * phases.sin()).sum(-1)
        coefficients = torch.stack([real, imaginary], planes.AXIS)
        return planes.matmul(coefficients, self.powers.value)


class TimeBasis(Basis):
    """Type I over time. The DFT has real eigenvectors, so nothing is paired."""

    def matrix(self, eigenvalues: Tensor) -> Tensor:
        return self.signal(self.vectors.value * eigenvalues)


class TimePolynomialBasis(TimeBasis):
    """Type II over time: Σₜ Dₜ Kᵗ, where K is the DFRFT of order 4/T."""

    unitary = False

    def eigenvalues(self, orders: Tensor) -> Tensor:
        steps = torch.arange(self.size, dtype=self.dtype, device=orders.device)
        # Dₜ as the geometric sum it stands for: the closed form is 0/0 at t = T·aₜ/4.
        offsets = 2 * torch.pi / self.size * steps - torch.pi / 2 * orders
        coefficients = planes.unit(offsets.unsqueeze(-1).mul(steps).flatten(-2))
        coefficients = coefficients.unflatten(-1, (self.size, self.size)).mean(-1)
        turns = torch.outer(steps, self.angles.value * (4 / self.size))
        return coefficients @ turns.cos() - planes.times_minus_j(coefficients @ turns.sin())


def graph_basis(shift: Any, kind: str = "I") -> Basis:
    """The basis of the type `kind` fractional Fourier transform of a shift operator."""
    check_name("transform type", kind, TYPES)
    decomposition = _BLANK if is_blank(shift) else decompose_gft(shift)
    return (Basis if kind == "I" else GraphPolynomialBasis)(np.shape(shift)[0], decomposition)


def time_basis(length: int, kind: str = "I", blank: bool = False) -> Basis:
    """The basis of the type `kind` fractional Fourier transform of `length` samples."""
    check_name("transform type", kind, TYPES)
    if length < 1:
        raise DmpjnetError(f"A window needs at least 1 step, not {length}.")
    decomposition = _BLANK if blank else decompose_dft(length)
    return (TimeBasis if kind == "I" else TimePolynomialBasis)(length, decomposition)
