"""Every model by name, with the settings it trains best at. Importing this needs no torch."""

import inspect
from copy import deepcopy
from dataclasses import dataclass, field, fields, replace
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from dmpjnet import parts
from dmpjnet.errors import DmpjnetError, check_name
from dmpjnet.media import SERIES, VIDEO, Medium
from dmpjnet.models.forms import Form
from dmpjnet.settings import USUAL_HISTORY, plain

if TYPE_CHECKING:
    from dmpjnet.networks.base import Graph, Network

_SUPPLIED = ("graph", "window", "nodes", "gso")  # a constructor's arguments that are no options
_REQUIRED = inspect.Parameter.empty


@dataclass(frozen=True)
class Long:
    """A recipe's defaults on a series that is long enough to support a larger model."""

    window: int
    updates: int
    options: dict[str, Any]


@dataclass(frozen=True)
class Recipe:
    """A network class, and its defaults under the default protocol.

    `network` is a class, or "module:Class", which is imported on first use. Unless
    --epochs is given, training lasts about `updates` optimiser steps, or more on a long series.

    Attributes:
        sigma_range: Noise levels to train on, as multiples of --sigma, for a model that takes the
            level.
        fixed: Constructor arguments that the name stands for.
        by_protocol: The options that each protocol adds.
        by_task: The options that each task adds.
        uses_gso: Whether --gso has any effect on the model.
        directed: Whether it follows the direction of edges whatever --gso is.
        video: The recipe for video, if it is more than this network run on patches.
        forecast: The recipe for forecasts, if it is more than this network on a longer window.
        kriging: The recipe for unseen nodes, if it is more than this network on filled-in ones.
        restores: Whether it restores, and `forecasts` whether it forecasts.
        tuned_on: About the training steps that `updates` was tuned on. A series with more is long.
        long: The window, updates and options that it takes on a series of ten such windows.
        seasons: Whether it uses the time of day and week of a long series unasked.
        trains: Whether it takes gradient steps, and is not fitted in closed form.
        any_graph: Whether a trained model takes any sensors.
        restorer: "module:Class" of a subclass of the restorer, if the model needs its own.
        former: The options of a checkpoint that was stored before they existed.
    """

    network: Any
    window: int = 12
    lr: float = 1e-2
    batch_size: int = 8
    updates: int = 1000
    sigma_range: tuple[float, float] | None = None
    fixed: dict[str, Any] = field(default_factory=dict)
    by_protocol: dict[str, dict[str, Any]] = field(default_factory=dict)
    by_task: dict[str, dict[str, Any]] = field(default_factory=dict)
    uses_gso: bool = False
    video: "Recipe | None" = None
    forecast: "Recipe | None" = None
    kriging: "Recipe | None" = None
    restores: bool = True
    forecasts: bool = True
    directed: bool = False
    tuned_on: int = 1200
    long: Long | None = None
    seasons: bool = False
    trains: bool = True
    any_graph: bool = False
    restorer: str | None = None
    former: dict[str, Any] = field(default_factory=dict)

    def network_class(self) -> Any:
        """The class, imported if need be. A user's may also be a function, or a module."""
        return resolve_name(self.network) if isinstance(self.network, str) else self.network

    def restorer_class(self) -> Any:
        """The LightningModule that the model has of its own, if any."""
        return self.restorer and resolve_name(self.restorer)

    def on(self, medium: Medium) -> "Recipe":
        """The recipe for series or for video."""
        if medium == SERIES:
            return self
        return self.video or replace(self, window=5, lr=1e-2, batch_size=2, updates=500)

    def in_form(self, name: str, form: Form) -> "Recipe":
        """The recipe for what the data asks of the model, if it can do that."""
        able = self.forecasts if form.horizon else self.restores
        if not able or (form.kriges and self.any_graph):
            task = "forecast" if form.horizon else "impute"
            others = [x for x in list_models(task) if not _RECIPES[x].any_graph]
            advice = (
                f"Choose from: {', '.join(others)}"
                if form.horizon or able
                else "Add --task forecast"
            )
            raise DmpjnetError(f"{name} is not for {form}. {advice}.")
        if form.horizon and self.restores:
            return self.forecast or replace(self, window=USUAL_HISTORY, batch_size=32)
        return (form.kriges and self.kriging) or self

    def variants(self) -> list["Recipe"]:
        """This recipe, and those that it has for other forms."""
        return [self, *filter(None, (self.forecast, self.kriging))]

    def check(self, name: str, options: dict[str, Any]) -> None:
        """Refuse options that the model has in none of its forms."""
        fitting = (x for x in self.variants() if options.keys() <= x.arguments().keys())
        next(fitting, self).complete(name, options)

    def complete(self, name: str, options: dict[str, Any]) -> dict[str, Any]:
        """Check options and add the defaults, so that checkpoints outlive changes to those."""
        if _is_module(self.network):
            return options
        given = *self.fixed, *(() if _is_network_class(self.network_class()) else _SUPPLIED)
        defaults = {key: x for key, x in self.arguments().items() if key not in given}
        for key, value in options.items():
            check_name(f"option of {name}", key, defaults)
            kind = type(defaults[key])
            counts = kind is int and defaults[key] >= 1  # unlike dropout=0
            allowed = (int, float) if kind in (int, float) and not counts else (kind,)
            if kind in (bool, int, str, float) and type(value) not in allowed:
                raise DmpjnetError(
                    f"The option {key} of {name} takes a {kind.__name__}, not {value!r}."
                )
            if counts and value < 1 and isinstance(self.network, str):
                raise DmpjnetError(f"The option {key} of {name} must be at least 1, not {value}.")
        return {key: x for key, x in defaults.items() if is_plain(x)} | options

    def build(self, name: str, graph: "Graph", window: int, options: dict[str, Any]) -> "Network":
        """Construct the network. Any other module is wrapped as one."""
        import torch

        from dmpjnet.networks.base import Network
        from dmpjnet.networks.plain import Plain

        made, defaults = self.network_class(), self.arguments()
        arguments = self.fixed | self.complete(name, options)
        for key, value in arguments.items():
            if parts.is_reference(value) and not isinstance(defaults.get(key), str):
                arguments[key] = parts.imported(value, f"--options.{key}")
            elif isinstance(value, list) and isinstance(defaults.get(key), tuple):
                arguments[key] = tuple(value)  # settings keep it as a list
        if _is_network_class(made):
            made = made(graph, window, **arguments)  # what it takes from the graph is float32
            return made.double() if torch.get_default_dtype() == torch.float64 else made
        if not _is_module(made):
            supplied = {"graph": graph, "window": window, "nodes": graph.nodes, "gso": graph.gso}
            arguments |= {key: x for key, x in supplied.items() if key in defaults}
            for key in (k for k, x in defaults.items() if x is _REQUIRED and k not in arguments):
                raise DmpjnetError(
                    f"{name} needs the argument {key}. Give it as an option, or give it a default: "
                    "only graph, window and nodes come from the data."
                )
            made = made(**arguments)
        if not _is_module(made):
            raise DmpjnetError(f"{name} gives a {type(made).__name__}, and not a torch module.")
        return made if isinstance(made, Network) else Plain(made, window)

    def arguments(self) -> dict[str, Any]:
        """The default of each argument of the constructor, after a `Network`'s graph and window."""
        made = self.network_class()
        listed = [] if _is_module(made) else list(inspect.signature(made).parameters.values())
        listed = listed[2:] if _is_network_class(made) else listed
        return {
            x.name: x.default for x in listed if x.kind not in (x.VAR_KEYWORD, x.VAR_POSITIONAL)
        }


def is_plain(value: Any) -> bool:
    """Whether a checkpoint can hold an option."""
    value = plain(value)
    if isinstance(value, list | dict):
        return all(map(is_plain, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str | int | float | None)


def _is_module(made: Any) -> bool:
    return hasattr(made, "forward") and not isinstance(made, type)


def _is_network_class(made: Any) -> bool:
    return isinstance(made, type) and hasattr(made, "forward_clips")


def _dmpjfrft(graph_type: str, time_type: str, window: int, lr: float) -> Recipe:
    types = {"graph_type": graph_type, "time_type": time_type, "gso": "lap"}  # a Graph has its own
    return Recipe("dmpjnet.models.dmpjfrftnet:DMPJFRFTNet", window, lr, fixed=types, uses_gso=True)


def _positive_biases(network: str, window: int, lr: float) -> Recipe:
    """A GNN whose ReLUs all start active. That steadies it on series, but hurts on video."""
    plain = Recipe(network, window, lr)
    return replace(plain, by_protocol={"default": {"bias": 2.0}}, video=plain.on(VIDEO))


def _forecaster(network: str, lr: float = 0.01, trains: bool = True) -> Recipe:
    return Recipe(network, USUAL_HISTORY, lr, batch_size=32, restores=False, trains=trains)


def _product(shared: bool, window: int, lr: float) -> Recipe:
    recipe = Recipe("dmpjnet.baselines.gfrft2d:ProductFilter", window, lr, uses_gso=True)
    return replace(recipe, fixed={"shared": shared}, by_protocol={"paper": {"over_time": False}})


# Windows and learning rates are the winners of benchmarks/tune.py, but for the GCN's rate: that
# is the runner-up, by 0.04 dB, and the one whose steadiness was measured.
_RECIPES = {
    "dmpjfrft-adaptive": Recipe(
        "dmpjnet.models.adaptive.series:AdaptiveFilter",
        window=240,
        batch_size=1,
        updates=500,
        sigma_range=(0.25, 2.0),
        # Its frames then hold whole days, of steps from five minutes to an hour.
        long=Long(576, 250, {"frame": 288, "context": True}),
        seasons=True,
        former={"context": False},
        forecast=replace(
            _forecaster("dmpjnet.models.adaptive.forecaster:AdaptiveForecaster", 0.003),
            tuned_on=12_000,
        ),
        kriging=Recipe(
            "dmpjnet.models.adaptive.kriging:AdaptiveKriging", 240, batch_size=1, updates=500
        ),
        video=Recipe(
            "dmpjnet.models.adaptive.video.network:AdaptiveVideoFilter",
            window=16,
            lr=2e-3,
            batch_size=2,
            updates=500,
            former={"design": 1},
        ),
    ),
    "dmpjfrft-i-i": _dmpjfrft("I", "I", 48, 0.03),
    "dmpjfrft-i-ii": _dmpjfrft("I", "II", 48, 0.03),
    "dmpjfrft-ii-i": _dmpjfrft("II", "I", 48, 0.01),
    "dmpjfrft-ii-ii": _dmpjfrft("II", "II", 48, 0.03),
    "jfrft": Recipe("dmpjnet.models.dmpjfrftnet:JFRFTNet", 12, 0.01, uses_gso=True),
    "gfrft2d": _product(True, 48, 0.03),
    "gbfrft2d": _product(False, 48, 0.03),
    "appnp": Recipe("dmpjnet.baselines.appnp:APPNP", 48, 0.01),
    "arma": Recipe("dmpjnet.baselines.arma:ARMA", 48, 0.01),
    "bernnet": Recipe("dmpjnet.baselines.bernnet:BernNet", 48, 0.01),
    "chebynet": Recipe("dmpjnet.baselines.chebynet:ChebyNet", 48, 0.01),
    "gat": _positive_biases("dmpjnet.baselines.gat:GAT", 48, 0.003),
    "gcn": _positive_biases("dmpjnet.baselines.gcn:GCN", 48, 0.003),
    "lanczosnet": Recipe("dmpjnet.baselines.lanczosnet:LanczosNet", 48, 0.01),
    "specformer": Recipe("dmpjnet.baselines.specformer:Specformer", 48, 0.01),
    "spectralcnn": Recipe("dmpjnet.baselines.spectralcnn:SpectralCNN", 48, 0.03),
    "unimp": Recipe("dmpjnet.baselines.unimp:UniMP", 48, 0.01),
    "grin": Recipe("dmpjnet.baselines.grin:GRIN", 24, 0.01, directed=True, forecasts=False),
    "imputeformer": Recipe(
        "dmpjnet.baselines.imputeformer:ImputeFormer", 24, 0.003, forecasts=False
    ),
    "saits": Recipe("dmpjnet.baselines.saits:SAITS", 24, 0.003, batch_size=32, forecasts=False),
    "mean": Recipe("dmpjnet.baselines.mean:Mean", trains=False, forecasts=False),
    "sobolev": Recipe("dmpjnet.baselines.sobolev:Sobolev", trains=False, forecasts=False),
    "tikhonov": Recipe("dmpjnet.baselines.tikhonov:Tikhonov", trains=False, forecasts=False),
    "wiener": Recipe("dmpjnet.baselines.wiener:Wiener", trains=False, forecasts=False),
    "last-value": _forecaster("dmpjnet.baselines.naive_forecasts:LastValue", trains=False),
    "seasonal-mean": _forecaster("dmpjnet.baselines.naive_forecasts:SeasonalMean", trains=False),
    "stid": _forecaster("dmpjnet.baselines.stid:STID", 0.002),
}
#: The models of the paper's tables, in its order: those of section IV first.
PAPER_TRANSFORMS = ("gfrft2d", "gbfrft2d", "jfrft", "dmpjfrft-i-i", "dmpjfrft-i-ii")
PAPER_MODELS = (
    *PAPER_TRANSFORMS,
    *("appnp", "arma", "bernnet", "chebynet", "gat"),
    *("gcn", "lanczosnet", "specformer", "spectralcnn", "unimp"),
)
#: The baselines that are made for imputing. The last two need PyPOTS.
IMPUTERS = ("grin", "imputeformer", "saits")
#: With the classical one. The zoo has none of these, and `compare` takes them only for gaps.
FOR_GAPS = (*IMPUTERS, "sobolev")
GNNS = PAPER_MODELS[len(PAPER_TRANSFORMS) :]


def _tuned_for_video(name: str) -> Recipe:
    """With the rate that wins benchmarks/video_models.py, over both tasks, in its batches."""
    fast = name in (*PAPER_TRANSFORMS, "bernnet", "gat", "specformer", "spectralcnn")
    video = replace(_RECIPES[name].on(VIDEO), lr=0.03 if fast else 0.01, batch_size=4)
    return replace(_RECIPES[name], video=video)


_RECIPES |= {name: _tuned_for_video(name) for name in PAPER_MODELS}


def list_models(task: str = "denoise") -> list[str]:
    """List the models that can be trained. `list_pretrained` lists trained ones.

    Args:
        task: "forecast" lists those that forecast. Any other task has those that restore.

    Returns:
        The names that `create_model`, the restorers and `--model` take, registered ones included.

    Example:
        >>> from dmpjnet import list_models
        >>> [name for name in list_models() if name.startswith("dmpjfrft-i-")]
        ['dmpjfrft-i-i', 'dmpjfrft-i-ii']
    """
    parts.load_plugins()
    return [k for k, x in _RECIPES.items() if (x.forecasts if task == "forecast" else x.restores)]


def is_registered(name: str) -> bool:
    """Whether a model of any task has this name."""
    parts.load_plugins()
    return name in _RECIPES


def register_model(
    name: str,
    network: Any,
    *,
    window: int = 12,
    lr: float = 0.01,
    batch_size: int = 8,
    updates: int = 1000,
    sigma_range: tuple[float, float] | None = None,
    uses_gso: bool = False,
    **defaults: Any,
) -> None:
    """Give a network class a name, for `create_model`, the restorers and `--model`.

    The name lasts until the process ends, so register it again before loading its checkpoints.
    The keywords are the model's defaults on series, and a user's choices override them. On video
    it trains patch by patch, with a window of 5, a rate of 0.01, batches of 2 and 500 updates.

    Args:
        name: A name that no model has yet.
        network: A class of torch modules, or a function that makes one. It is given those of
            `graph`, `window` and `nodes` that it names, and its other arguments are the model's
            options. As "module:Class", it is imported only when it is used.
        window: The steps that the model sees at once.
        lr: The learning rate.
        batch_size: The windows in a training batch.
        updates: About how many optimiser steps training takes, unless epochs are given.
        sigma_range: The lowest and highest noise level to train on, as multiples of the data's
            `sigma`. None trains at `sigma` alone.
        uses_gso: Whether the network depends on the shift operator, so that `compare --gso` runs
            it once for each.
        **defaults: Seldom needed. `fixed` is a dict of constructor arguments that users cannot
            change. `by_protocol` and `by_task` map a protocol's or a task's name to a dict of
            default options. The others are internal.

    Raises:
        DmpjnetError: If the name is taken, or a keyword is unknown.

    Example:
        >>> import torch
        >>> from dmpjnet import Network, create_model, graphs, register_model
        >>> class OverTime(Network):
        ...     def __init__(self, graph, window):
        ...         super().__init__(graph, window)
        ...         self.linear = torch.nn.Linear(window, window)
        ...
        ...     def forward(self, y, sigma=None):
        ...         return self.linear(y)
        >>> register_model("over-time", OverTime, window=24)
        >>> create_model("over-time", graphs.grid(5)).window
        24
    """
    for keyword in defaults:
        check_name("keyword", keyword, [spec.name for spec in fields(Recipe)[1:]])
    recipe = Recipe(network, window, lr, batch_size, updates, sigma_range, uses_gso=uses_gso)
    parts.register(_RECIPES, name, replace(recipe, **defaults), "model")


def create_model(
    name: str, graph: Any, window: int | None = None, gso: str = "lap", **options: Any
) -> "Network":
    """Build an untrained network by name, as a plain `torch.nn.Module`.

    It does no scaling and has not been fitted to any data. `SeriesRestorer` adds both, and takes
    this network as its `model`.

    Args:
        name: One of `list_models()`.
        graph: An N×N adjacency matrix, dense or sparse; a (2, E) `edge_index`, or that with its
            weights; or a PyG, networkx or PyGSP graph.
        window: The steps that the network sees at once. None takes the model's default.
        gso: The graph shift operator of the models that are built on a transform: "adj", "lap",
            "norm-lap", "row-adj", "sym-adj" or "magnetic", which alone keeps the direction of
            edges. See `dmpjnet.graphs.shift_operator`.
        **options: Arguments of the model's constructor, such as `hidden=64` for a GNN. They differ
            from model to model, and the error for an unknown one lists them.

    Returns:
        A `Network`, which maps (batch, node, window) tensors to the same shape.

    Raises:
        DmpjnetError: If the name, the shift operator or an option is unknown, or the graph is
            invalid.

    Example:
        >>> import torch
        >>> from dmpjnet import create_model, graphs
        >>> network = create_model("dmpjfrft-i-i", graphs.grid(4, 4), window=6)
        >>> network(torch.zeros(2, 16, 6)).shape
        torch.Size([2, 16, 6])
    """
    from dmpjnet.models.dmpjfrftnet import as_graph
    from dmpjnet.networks.base import refuse_complex_input

    recipe, checked = recipe_for(name), as_graph(graph, gso)
    network = recipe.build(name, checked, recipe.window if window is None else window, options)
    if isinstance(recipe.network, str):  # a user's own may well be complex
        network.register_forward_pre_hook(refuse_complex_input)
    network.made_from = name, checked, recipe.complete(name, options)
    return network


def recipe_for(name: str) -> Recipe:
    """The recipe of a registered model."""
    if parts.is_reference(name):
        return Recipe(deepcopy(parts.imported(name, "--model")))  # a module would keep its training
    return parts.find(_RECIPES, name, "model")


def built_in_name(network: type, options: dict[str, Any]) -> str | None:
    """The name that stands for one of our own classes with these options, if any does."""
    for name, recipe in _RECIPES.items():
        if recipe.network == parts.name_of(network):
            arguments = Recipe(network).complete(name, options)
            if all(arguments[key] == x for key, x in recipe.fixed.items()):
                return name
    return None


def recipe_of(network: Any) -> tuple[str, Recipe]:
    """The name and recipe of a class or a module. An unregistered one goes by its class name."""
    maker = type(network) if _is_module(network) else network
    # A plain module's arguments are unknown, so its registered name could rebuild another.
    known = maker if _is_network_class(maker) else network
    registered = ((name, r) for name, r in _RECIPES.items() if r.network is known)
    return next(registered, (getattr(maker, "__name__", type(maker).__name__), Recipe(network)))
