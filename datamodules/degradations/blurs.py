"""Blurs. A `width` is the deviation of the Gaussian that spreads light as far."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import DTypeLike
from scipy import sparse
from scipy.fft import dctn, idctn, next_fast_len
from scipy.ndimage import gaussian_filter
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import LinearOperator, cg, splu
from torch import Tensor

from dmpjnet import graphs
from dmpjnet.datamodules.degradations.noise import check_level, to_numpy
from dmpjnet.errors import DmpjnetError

BLUR_TAPS = 15
BLUR_WIDTH = 2.6  # the paper gives only the size; this is the width OpenCV derives from it
#: No kernel reaches further, in pixels.
REACH = 12
_RESIDUAL = 1e-9  # relative, of an iterative solution; float32 holds less
_OFFSETS = np.arange(-REACH, REACH + 1.0)


@dataclass(frozen=True)
class GraphBlur:
    """The paper's blur over the graph: Y = KX, with K = (I + τL)⁻¹ and L = D − W.

    For video, the graph joins each pixel of a frame to the four beside it.

    Args:
        tau: How far the blur spreads. At 0 it changes nothing.

    Example:
        >>> import torch
        >>> from dmpjnet.degradations import GraphBlur
        >>> pair = torch.tensor([[0.0, 1.0], [1.0, 0.0]])
        >>> GraphBlur(1.0)(torch.tensor([[3.0, 0.0]]), torch.Generator(), graph=pair)
        tensor([[2., 1.]])
    """

    tau: float = 1.0

    def __post_init__(self) -> None:
        check_level(self, self.tau)

    def __call__(
        self, clean: Tensor, generator: torch.Generator, graph: Tensor | None = None
    ) -> Tensor:
        values = clean.detach().cpu().double().numpy()
        if clean.ndim == 4:  # the cosines of the DCT are the eigenvectors of a grid's Laplacian
            down, across = (2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in clean.shape[1:3])
            gains = 1 / (1 + self.tau * np.add.outer(down, across)[..., None])
            blurred = idctn(dctn(values, axes=(1, 2)) * gains, axes=(1, 2))
        elif graph is None:
            raise DmpjnetError("GraphBlur needs the adjacency of a series. Pass it as graph.")
        else:
            weights = graphs.entries(graph, "adjacency").tocsr()
            system = sparse.identity(weights.shape[0]) + self.tau * laplacian(weights)
            by_node = values.swapaxes(0, 1)
            solved = _solve(system, by_node.reshape(len(by_node), -1))
            blurred = solved.reshape(by_node.shape).swapaxes(0, 1)
        return torch.from_numpy(blurred).to(clean)


def _solve(system: sparse.sparray, right: np.ndarray) -> np.ndarray:
    """Solve a positive definite system. The factors of a large graph's may be nearly dense."""
    if len(right) <= graphs.MAX_DENSE_NODES:
        return splu(system.tocsc()).solve(right)
    whole, scaling = (
        LinearOperator((right.size,) * 2, lambda x, m=m: (m @ x.reshape(right.shape)).ravel())
        for m in (system, sparse.diags_array(1 / system.diagonal()))
    )
    return cg(whole, right.ravel(), rtol=_RESIDUAL, M=scaling)[0].reshape(right.shape)


@dataclass(frozen=True)
class GaussianBlur:
    """A 15-tap Gaussian with mirrored borders: along a series' time, or across each frame.

    Args:
        width: The standard deviation, in steps or pixels.

    Example:
        >>> import torch
        >>> from dmpjnet.degradations import GaussianBlur
        >>> GaussianBlur(1.0)(torch.eye(9)[:, 4:5], torch.Generator())[3:6, 0]
        tensor([0.2420, 0.3989, 0.2420])
    """

    width: float = BLUR_WIDTH

    def __post_init__(self) -> None:
        check_level(self, self.width)

    def __call__(self, clean: Tensor, generator: torch.Generator) -> Tensor:
        values, axes = clean.detach().cpu().double().numpy(), (1, 2) if clean.ndim == 4 else (0,)
        return torch.from_numpy(self.along(axes, values, np.float64)).to(clean)

    def along(
        self, axes: tuple[int, ...], clean: np.ndarray, dtype: DTypeLike = np.float32
    ) -> np.ndarray:
        """Blur an array along any axes."""
        values, radius = clean.astype(dtype), BLUR_TAPS // 2
        return gaussian_filter(values, self.width, mode="mirror", radius=radius, axes=axes)


@dataclass(frozen=True)
class Lens:
    """Blurs each clip by one kernel: that of `gaussian`, `defocus` or `motion`."""

    kind: str
    width: float = BLUR_WIDTH

    def kernel(self, random: np.random.Generator) -> np.ndarray:
        """Draw what frames are convolved with."""
        if self.kind == "motion":
            return motion(self.width, random)
        return defocus(self.width) if self.kind == "defocus" else gaussian(self.width)

    def __call__(self, clean: Tensor, generator: torch.Generator) -> Tensor:
        kernel = self.kernel(to_numpy(generator))
        return convolve(padded(clean.movedim(-1, 0)), kernel).movedim(0, -1)


def gaussian(width: float, radius: int = BLUR_TAPS // 2) -> np.ndarray:
    """A Gaussian, cut off at `radius`."""
    taps = np.exp(-0.5 * (_OFFSETS / width) ** 2) * (np.abs(_OFFSETS) <= radius)
    return np.outer(taps, taps)


def defocus(width: float) -> np.ndarray:
    """The disc of a lens that is out of focus."""
    return np.clip(min(2 * width, REACH) + 0.5 - np.hypot(_OFFSETS, _OFFSETS[:, None]), 0, 1)


def motion(width: float, random: np.random.Generator) -> np.ndarray:
    """The bent, uneven trace of a shaking camera, centred on where the sharp frame is."""
    times = np.linspace(-1, 1, 64)
    bend = random.normal(0, 0.2, 2) @ [[1, 1j], [1j, 0]] @ np.stack([times**2, times**3])
    path = (times + bend) * np.exp(2j * np.pi * random.random())
    path = (path - path.mean()) * 2**0.5 * width / path.std()
    down, across = (np.clip(1 - abs(_OFFSETS - x[:, None]), 0, 1) for x in (path.imag, path.real))
    return down.T @ across


def convolve(clip: Tensor, kernel: np.ndarray) -> Tensor:
    """Blur (..., height, width), which loses `REACH` pixels on every side."""
    height, width = clip.shape[-2:]
    size = [next_fast_len(side, real=True) for side in (height, width)]
    response = torch.fft.rfft2(torch.from_numpy(kernel / kernel.sum()).float(), size)
    blurred = torch.fft.irfft2(torch.fft.rfft2(clip, size) * response, size)
    return blurred[..., 2 * REACH : height, 2 * REACH : width]


def padded(clip: Tensor) -> Tensor:
    """Mirror a clip outwards by the `REACH` pixels that `convolve` removes."""
    widths = [(0, 0)] * (clip.ndim - 2) + [(REACH, REACH)] * 2
    return torch.from_numpy(np.pad(clip.numpy(), widths, "symmetric"))
