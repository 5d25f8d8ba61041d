"""Remove a sweep of unknown rate from each window, with the sampled transform alone."""

import torch

from dmpjnet import SampledFRFT

torch.manual_seed(0)
windows, sensors, length = 4, 16, 256
steps = torch.arange(length) - length // 2
clean = torch.randn(windows, sensors, 1) * torch.sin(
    steps / 20 + 6 * torch.rand(windows, sensors, 1)
)
rates = torch.tensor([0.3, -0.2, 0.1, -0.35]) / length  # cycles a step, gained with each step
phases = 2 * torch.pi * (0.25 * steps + rates[:, None, None] / 2 * steps**2)
noisy = clean + 3 * torch.cos(phases + 6 * torch.rand(windows, sensors, 1))

transform = SampledFRFT()
with torch.no_grad():
    # Try many orders on every window. Each window's own is the one with the highest peak.
    tried = SampledFRFT.order_for(torch.linspace(0.05, 0.5, 451) / length, length)
    power = transform(noisy[None], order=tried).abs().square().sum(2)  # (order, window, bin)
    orders = tried[power.amax(2).argmax(0)]

    # At that order the sweep fills a few bins, and the signal is spread over many.
    spectrum = transform(noisy, order=orders)
    peaks = spectrum.abs().square().sum(1, keepdim=True).argmax(2, keepdim=True)
    near = (torch.arange(length) - peaks).abs() <= 4
    # A real sweep is a complex one plus its conjugate, so twice the real part is all of it.
    restored = noisy - 2 * transform.inverse(spectrum * near, order=orders).real

before, after = (20 * float((clean.norm() / (x - clean).norm()).log10()) for x in (noisy, restored))
print("orders found:", orders.numpy().round(3))
print("true orders: ", SampledFRFT.order_for(rates.abs(), length).numpy().round(3))
print(f"SNR: {before:.1f} dB before, {after:.1f} dB after")
