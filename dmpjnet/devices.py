"""What not every device can do."""

from torch import Tensor


def for_linear_algebra(x: Tensor) -> Tensor:
    """`x` on the CPU if it is on an Apple GPU, which lacks float64, CSR and some solvers."""
    return x.cpu() if x.device.type == "mps" else x
