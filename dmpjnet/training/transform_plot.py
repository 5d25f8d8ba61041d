"""`dmpjnet.plot_transform`."""

import os
import sys
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from dmpjnet.errors import DmpjnetError, check_name
from dmpjnet.models.loading import load_pretrained
from dmpjnet.models.restorer import Restorer
from dmpjnet.models.series import SeriesRestorer
from dmpjnet.networks.channelwise import Channelwise
from dmpjnet.reports import plots
from dmpjnet.windows import interpolate_gaps, mirror

if TYPE_CHECKING:
    from dmpjnet.transforms.joint import JointTransform


def plot_transform(
    model: Restorer | str | os.PathLike[str],
    signal: Any = None,
    sigma: float | None = None,
    channel: int | str = 0,
    graphs: Any = None,
) -> Figure:
    """Draw what a transform network has learned: its orders, its filter, and what it does to data.

    Of a model that works on parts of its graph, it draws the first part.

    Args:
        model: A restorer, or a zoo name, a checkpoint or a run's folder.
        signal: A noisy series, as the model takes it. The joint spectrum of its first window is
            drawn before and after restoring. None draws only the orders and the filter.
        sigma: The noise's standard deviation, for a filter that depends on it. None takes the one
            that the model was trained at.
        channel: The number or the name of the channel to draw, if the model has several.
        graphs: The graphs of `signal`, for a model that uses each step's own. What is drawn is on
            the mean graph.

    Returns:
        A Matplotlib figure. A notebook shows it, and `.savefig(path)` writes it.

    Raises:
        DmpjnetError: If the model has no joint transform, or `signal` does not fit it.

    Example:
        >>> import torch
        >>> figure = plot_transform("dmpjfrft-i-i.weather", 15 + 5 * torch.randn(48, 144))
        >>> [axes.get_title() for axes in figure.axes[:3]]
        ['graph orders', 'time orders', 'filter |H|']
    """
    if not isinstance(model, Restorer):
        model = load_pretrained(model)
    model.require_built()
    networks = model.network.networks if isinstance(model.network, Channelwise) else [model.network]
    if isinstance(channel, str):
        check_name("channel", channel, model.card.channels or ())
        channel = (model.card.channels or []).index(channel)
    if not 0 <= channel < len(networks):
        raise DmpjnetError(f"The model's channels are 0 to {len(networks) - 1}, not {channel}.")
    if (transform := transform_in(networks[channel])) is None:
        raise DmpjnetError(
            f"{model.card.model} has no joint transform to draw. Take one of the dmpjfrft models."
        )
    shape = transform.graph.size, transform.time.size
    with torch.no_grad():
        graph, time = map(_plain, transform.orders())
        response = networks[channel].response(model.scaled_noise(sigma).flatten()[channel])
        given = signal, sigma, graphs
        spectra = {} if signal is None else _spectra(model, transform, channel, *given)
    orders = np.broadcast_to(graph, shape), np.broadcast_to(time, shape[1])
    return plots.orders_and_filter(*orders, None if response is None else _plain(response), spectra)


def transform_in(module: nn.Module) -> "JointTransform | None":
    """The transform that `plot_transform` would draw, if there is one."""
    # A network with a transform has loaded that module, and the others need not.
    joint = sys.modules.get("dmpjnet.transforms.joint")
    found = (part for part in module.modules() if joint and isinstance(part, joint.JointTransform))
    return next(found, None)


def _spectra(
    model: Restorer, transform: "JointTransform", channel: int, signal: Any, sigma: Any, graphs: Any
) -> dict[str, np.ndarray]:
    """The moduli of the first window's coefficients, (node, step), in the model's scaled units."""
    if not isinstance(model, SeriesRestorer) or model.sensors is None:
        raise DmpjnetError("Only a model of one sensor network has a window's spectrum to draw.")
    noisy = model.scaler.held(model.checked(model.arranged(signal)[0])[: model.network.window])
    if graphs is not None:
        graphs = model.read(signal, graphs).arranged(model.sensors, "The graph").graphs
        graphs = graphs and graphs[: len(noisy)]
    spectra = {}
    for name, series in (("before", noisy), ("after", model(noisy, sigma, graphs=graphs))):
        rows = model.scaler(series.flatten(1).T)[channel :: model.scaler.channels]
        rows = rows[model.graph.parts[0]] if model.graph.parts else rows
        window = mirror(interpolate_gaps(rows), transform.time.size, 1)[:, : transform.time.size]
        spectra[f"spectrum {name}"] = _plain(transform(window).abs())
    return spectra


def _plain(x: Tensor) -> np.ndarray:
    return x.detach().float().cpu().numpy()
