"""Every model by name, with the settings it trains best at. Importing this needs no torch."""

import inspect
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

from dmpjnet.errors import DmpjnetError, check_name
from dmpjnet.media import SERIES, VIDEO, Medium
from dmpjnet.settings import SHIFTS

if TYPE_CHECKING:
    from dmpjnet.networks.base import Graph, Network


@dataclass(frozen=True)
class Recipe:
    """A network class, and its defaults under the default protocol.

    `network` is a class, or "module:Class" inside this package, imported on first use. Unless
    --epochs is given, training lasts about `updates` optimiser steps.
    """

    network: "str | type[Network]"
    window: int = 12
    lr: float = 1e-2
    batch_size: int = 8
    updates: int = 1000
    #: Noise levels to train on, as multiples of --sigma, for a model that is told the level.
    sigma_range: tuple[float, float] | None = None
    #: Constructor arguments that the name stands for, and those that a protocol or task adds.
    fixed: dict[str, Any] = field(default_factory=dict)
    by_protocol: dict[str, dict[str, Any]] = field(default_factory=dict)
    by_task: dict[str, dict[str, Any]] = field(default_factory=dict)
    #: Whether --gso has any effect on the model.
    uses_gso: bool = False
    #: The recipe for video, if it is more than this network run on patches.
    video: "Recipe | None" = None
    #: How many long windows of video cover each frame.
    clip_overlap: int = 4

    def network_class(self) -> "type[Network]":
        """The class, imported if need be."""
        if not isinstance(self.network, str):
            return self.network
        module, name = self.network.split(":")
        return getattr(import_module(f"dmpjnet.{module}"), name)

    def on(self, medium: Medium) -> "Recipe":
        """The recipe for series or for video."""
        if medium == SERIES:
            return self
        return self.video or replace(self, window=5, lr=1e-2, batch_size=2, updates=500)

    def complete(self, name: str, options: dict[str, Any]) -> dict[str, Any]:
        """Check options and add the defaults, so that checkpoints outlive changes to those."""
        parameters = list(inspect.signature(self.network_class()).parameters.values())[2:]
        defaults = {p.name: p.default for p in parameters if p.name not in self.fixed}
        for key, value in options.items():
            check_name(f"option of {name}", key, defaults)
            kind = type(defaults[key])
            allowed = (int, float) if kind is float else (kind,)
            if kind in (bool, int, str, float) and type(value) not in allowed:
                raise DmpjnetError(
                    f"The option {key} of {name} takes a {kind.__name__}, not {value!r}."
                )
            if kind is int and value < 1:
                raise DmpjnetError(f"The option {key} of {name} must be at least 1, not {value}.")
        return defaults | options

    def build(self, name: str, graph: "Graph", window: int, options: dict[str, Any]) -> "Network":
        """Construct the network."""
        return self.network_class()(graph, window, **self.fixed | self.complete(name, options))


def _dmpjfrft(graph_type: str, time_type: str, window: int, lr: float) -> Recipe:
    types = {"graph_type": graph_type, "time_type": time_type}
    return Recipe("networks.spectral_filter:DMPJFRFTNet", window, lr, fixed=types, uses_gso=True)


def _started_open(network: str, window: int, lr: float) -> Recipe:
    """Open ReLUs steady a GNN on series. On video, at its higher rate, they only cost."""
    plain = Recipe(network, window, lr)
    return replace(plain, by_protocol={"default": {"bias": 2.0}}, video=plain.on(VIDEO))


def _product(shared: bool, window: int, lr: float) -> Recipe:
    return Recipe(
        "baselines.gfrft2d:ProductFilter",
        window,
        lr,
        fixed={"shared": shared},
        by_protocol={"paper": {"over_time": False}},
        uses_gso=True,
    )


UNIVERSAL = "universal"
# Windows and learning rates are the winners of benchmarks/tune.py, but for the GCN's rate: that
# is the runner-up, by 0.04 dB, and the one whose steadiness was measured.
_RECIPES = {
    "dmpjfrft-adaptive": Recipe(
        "networks.series.adaptive:AdaptiveFilter",
        window=240,
        batch_size=1,
        updates=500,
        sigma_range=(0.25, 2.0),
        video=Recipe(
            "networks.video.adaptive:AdaptiveVideoFilter",
            window=16,
            lr=2e-3,
            batch_size=2,
            updates=500,
            clip_overlap=2,  # a long window has several references for its motion inside it
        ),
    ),
    UNIVERSAL: Recipe(
        "networks.series.universal.network:UniversalSeries",
        window=2000,
        lr=2.5e-3,
        batch_size=1,
        updates=100,
        video=Recipe(
            "pipeline.video.network:StagedVideo",
            window=16,
            lr=2.5e-3,
            batch_size=4,
            updates=500,
            by_task={"deblur": {"deblur": True, "crop": 128}},
        ),
    ),
    "dmpjfrft-i-i": _dmpjfrft("I", "I", 48, 0.03),
    "dmpjfrft-i-ii": _dmpjfrft("I", "II", 48, 0.03),
    "dmpjfrft-ii-i": _dmpjfrft("II", "I", 48, 0.01),
    "dmpjfrft-ii-ii": _dmpjfrft("II", "II", 48, 0.03),
    "jfrft": Recipe("networks.spectral_filter:JFRFTNet", 12, 0.01, uses_gso=True),
    "gfrft2d": _product(True, 48, 0.03),
    "gbfrft2d": _product(False, 48, 0.03),
    "appnp": Recipe("baselines.appnp:APPNP", 48, 0.01),
    "arma": Recipe("baselines.arma:ARMA", 48, 0.01),
    "bernnet": Recipe("baselines.bernnet:BernNet", 48, 0.01),
    "chebynet": Recipe("baselines.chebynet:ChebyNet", 48, 0.01),
    "gat": _started_open("baselines.gat:GAT", 48, 0.003),
    "gcn": _started_open("baselines.gcn:GCN", 48, 0.003),
    "lanczosnet": Recipe("baselines.lanczosnet:LanczosNet", 48, 0.01),
    "specformer": Recipe("baselines.specformer:Specformer", 48, 0.01),
    "spectralcnn": Recipe("baselines.spectralcnn:SpectralCNN", 48, 0.03),
    "unimp": Recipe("baselines.unimp:UniMP", 48, 0.01),
    "mean": Recipe("baselines.mean:Mean"),
    "tikhonov": Recipe("baselines.tikhonov:Tikhonov"),
    "wiener": Recipe("baselines.wiener:Wiener"),
}
#: The models of the paper's tables, in its order: those of section IV first.
PAPER_TRANSFORMS = ("gfrft2d", "gbfrft2d", "jfrft", "dmpjfrft-i-i", "dmpjfrft-i-ii")
PAPER_MODELS = (
    *PAPER_TRANSFORMS,
    *("appnp", "arma", "bernnet", "chebynet", "gat"),
    *("gcn", "lanczosnet", "specformer", "spectralcnn", "unimp"),
)
GNNS = PAPER_MODELS[len(PAPER_TRANSFORMS) :]


def list_models() -> list[str]:
    """The names that `create_model` and --model take."""
    return list(_RECIPES)


def register_model(name: str, network: "type[Network]", **defaults: Any) -> None:
    """Add a `Network` subclass, with its default `window`, `lr`, `batch_size` and `updates`."""
    if name in _RECIPES:
        raise DmpjnetError(f"A model named '{name}' exists already. Choose another name.")
    _RECIPES[name] = Recipe(network, **defaults)


def create_model(
    name: str, graph: Any, window: int | None = None, gso: str = "lap", **options: Any
) -> "Network":
    """An untrained network that maps (batch, node, window) to the same shape.

    `graph` is a dense or sparse adjacency matrix; `dmpjnet.graphs` builds one from other forms.
    `options` are the arguments of the model's class.

    >>> from dmpjnet import graphs
    >>> create_model("dmpjfrft-i-i", graphs.grid(4, 4), window=6).transform.graph_orders.shape
    torch.Size([16, 6])
    """
    from dmpjnet.graphs import from_adjacency
    from dmpjnet.networks.base import Graph

    check_name("shift operator", gso, SHIFTS)
    recipe, checked = recipe_for(name), Graph(from_adjacency(graph), gso)
    network = recipe.build(name, checked, recipe.window if window is None else window, options)
    network.made_from = name, checked, options
    return network


def recipe_for(name: str) -> Recipe:
    """The recipe of a registered model."""
    check_name("model", name, _RECIPES)
    return _RECIPES[name]


def recipe_of(network: "type[Network]") -> tuple[str, Recipe]:
    """The name and recipe of a user's class. One that is not registered goes by its own name."""
    registered = ((name, r) for name, r in _RECIPES.items() if r.network is network)
    return next(registered, (network.__name__, Recipe(network)))
