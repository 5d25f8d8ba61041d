"""Precision, and workarounds for what some devices lack: float64 solvers, and fast bfloat16."""

import os
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import torch
from torch import Tensor

_APPLE = "mps"
_GPU_PIECES = 256  # of a CPU's pieces of work, a GPU takes so many at once


def piece_size(on_cpu: int, x: Tensor) -> int:
    """How much of `x` to work on at once. A CPU is held up by its cache, a GPU by each call."""
    return on_cpu * _GPU_PIECES if x.is_cuda else on_cpu


def for_linear_algebra(x: Tensor) -> Tensor:
    """`x` on the CPU if it is on an Apple GPU, which lacks float64, CSR and some solvers."""
    return x.cpu() if x.device.type == _APPLE else x


def full_precision(x: Tensor) -> AbstractContextManager[Any]:
    """Switch mixed precision off: half-precision rotations would not invert."""
    device = x.device.type
    if not x.is_meta and torch.is_autocast_enabled(device):
        return torch.autocast(device, enabled=False)
    return nullcontext()


def low_precision(x: Tensor) -> AbstractContextManager[Any]:
    """bfloat16 for the convolutions of float32 `x`, where the hardware makes that faster."""
    return torch.autocast(x.device.type, torch.bfloat16) if _lowers(x) else nullcontext()


def lowered(x: Tensor) -> Tensor:
    """`x` as `low_precision` would convert it. Done early, that halves the bytes to copy."""
    return x.bfloat16() if _lowers(x) else x


def _lowers(x: Tensor) -> bool:
    on_cpu = x.is_cpu and _cpu_has_bfloat16()
    on_gpu = x.is_cuda and torch.cuda.is_bf16_supported(including_emulation=False)
    return (on_cpu or on_gpu) and x.dtype == torch.float32


@cache
def _cpu_has_bfloat16() -> bool:
    features: Any = getattr(torch.cpu, "get_capabilities", dict)()  # older releases cannot tell
    has = features.get("avx512_bf16") or features.get("amx_bf16")
    return bool(has) and "ONEDNN_MAX_CPU_ISA" not in os.environ
