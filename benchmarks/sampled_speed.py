"""Time the sampled fractional Fourier transform beside torch-frft's `frft`, on one thread."""

import numpy as np
import torch
from torch_frft.frft_module import frft

from benchmarks.common import race, save
from dmpjnet import SampledFRFT

SIGNALS, ROUNDS = 16, 7


def compared(length: int, order: float) -> dict[str, float]:
    """Forward and backward, to the order. Ours also takes a DFT at an order below one half."""
    transform, x = SampledFRFT(order), torch.randn(SIGNALS, length)
    theirs = torch.tensor(order, requires_grad=True)
    seconds = race(
        ROUNDS,
        ours=lambda: transform(x).real.sum().backward(),
        frft=lambda: frft(x, theirs).real.sum().backward(),
    )
    with torch.no_grad():
        errors = transform.inverse(transform(x)) - x, frft(frft(x, order), -order) - x
    return {
        "length": length,
        "order": order,
        **{f"{name}_ms": 1e3 * float(np.median(times)) for name, times in seconds.items()},
        "ours_error": float(errors[0].norm() / x.norm()),
        "frft_error": float(errors[1].norm() / x.norm()),
    }


def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    save("sampled_speed", [compared(n, a) for n in (128, 1024, 16384) for a in (0.3, 0.8)])


if __name__ == "__main__":
    main()
