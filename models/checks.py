"""Refuse a user's network or loss that cannot train, by name and at the first batch."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dmpjnet.changing import GraphSequence
from dmpjnet.errors import DmpjnetError, first_line
from dmpjnet.graphs import grid
from dmpjnet.networks.base import Network
from dmpjnet.networks.channelwise import Channelwise

_DIFFERENTIABLE = "Look for detach, item, round, argmax, no_grad or a step through NumPy."


@contextmanager
def blamed(who: str, given: Tensor, remedy: str) -> Iterator[None]:
    """Name a user's code in whatever it raises."""
    try:
        yield
    except Exception as error:
        raise DmpjnetError(
            f"{who} fails on signals of shape {tuple(given.shape)} ({type(error).__name__}: "
            f"{first_line(error)}). {remedy}"
        ) from error


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Put a module in eval mode, and each of its parts back in the mode that it had."""
    modes = [(part, part.training) for part in module.modules()]
    module.eval()
    try:
        yield
    finally:
        for part, training in modes:
            part.training = training


def check_result(who: str, result: Any, shape: tuple[int, ...], finite: bool = True) -> None:
    """Refuse all but a real tensor of this shape, which may have to be `finite`."""
    if not isinstance(result, Tensor) or result.shape != shape:
        found = f"the shape {tuple(result.shape)}" if isinstance(result, Tensor) else None
        wanted = (
            f"a tensor of its target's shape, {tuple(shape)}" if shape else "one number's tensor"
        )
        raise DmpjnetError(
            f"{who} returns {found or f'a {type(result).__name__}'}. It must return {wanted}."
        )
    if result.is_complex():
        raise DmpjnetError(f"{who} returns complex numbers. Take their real part.")
    if finite and not result.isfinite().all():
        raise DmpjnetError(
            f"{who} returns NaN or infinity. Look for a division by 0, or the root or the "
            "logarithm of a negative number."
        )


def try_out(who: str, network: Network, nodes: int) -> None:
    """Run a network on random windows, unless it takes clips in a way of its own."""
    if type(network).forward_clips is not Network.forward_clips:
        return
    network = network.networks[0] if isinstance(network, Channelwise) else network
    like = next((x.real for x in network.parameters()), torch.empty(0))
    y = torch.randn(2, nodes, network.window, generator=torch.Generator().manual_seed(0))
    y = y.to(like.device, like.dtype)
    times = y.new_zeros(2, network.window + network.horizon)
    context: dict[str, Any] = {"time_of_day": times, "time_of_week": times}
    context["mask"] = torch.ones_like(y, dtype=torch.bool)
    if network.uses_graphs:
        context["graphs"] = GraphSequence([grid(nodes)], np.zeros(y[:, 0].shape, int))
    remedy = "It is given (batch, node, window): build it for this graph and window."
    with (
        torch.enable_grad(),
        torch.random.fork_rng(devices=[]),
        blamed(who, y, remedy),
        evaluating(network),
    ):
        result = network(y, y.new_ones(2), **network.asked(context))
    check_result(who, result, (2, nodes, network.horizon or network.window))
    if result.requires_grad and not any(x.requires_grad for x in network.parameters()):
        raise DmpjnetError(
            f"{who} has weights that are not among its parameters, so they would not be trained. "
            "Keep layers in an nn.ModuleList, and weights in an nn.Parameter."
        )


def check_gradients(who: str, gradients: Iterable[Tensor | None], finite: bool = True) -> None:
    """Refuse gradients that are all absent or zero, or, if they must be `finite`, are not."""
    present = [x.to_dense() for x in gradients if x is not None]
    if not any(x.any() for x in present):
        raise DmpjnetError(
            f"{who} gives no gradient, so nothing would be learned. {_DIFFERENTIABLE}"
        )
    if finite and not all(x.isfinite().all() for x in present):
        raise DmpjnetError(
            f"{who} gives a gradient of NaN or infinity. Look for a root, a norm or an angle at 0."
        )
