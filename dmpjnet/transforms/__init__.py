"""Fractional Fourier transforms on graphs, over time, and on both, as `nn.Module`s."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
