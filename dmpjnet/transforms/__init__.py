"""Fractional Fourier transforms on graphs, over time, and on both, as `nn.Module`s."""

from dmpjnet.transforms.joint import DMPJFRFT, JFRFT
from dmpjnet.transforms.sampled import SampledFRFT
from dmpjnet.transforms.single import DFRFT, GFRFT, GFT, MPDFRFT, MPGFRFT

__all__ = ["DFRFT", "DMPJFRFT", "GFRFT", "GFT", "JFRFT", "MPDFRFT", "MPGFRFT", "SampledFRFT"]
