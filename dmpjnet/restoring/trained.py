"""Restore a stream of chunks with a checkpoint."""

import os
from collections.abc import Iterable, Iterator
from copy import deepcopy
from functools import lru_cache
from itertools import chain
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch

from dmpjnet import parts
from dmpjnet.datamodules.degradations.registry import DEGRADATIONS
from dmpjnet.errors import DmpjnetError
from dmpjnet.media import Medium
from dmpjnet.models import checkpoint, zoo
from dmpjnet.models.registry import recipe_for
from dmpjnet.networks.base import Network
from dmpjnet.restoring.parallel import device_for
from dmpjnet.restoring.registration import UNIVERSAL
from dmpjnet.settings import DataSettings

if TYPE_CHECKING:
    from dmpjnet.models.restorer import Restorer

_PREFIX = "network."  # of the network's keys in a restorer's state dict


def load_model(
    given: "str | os.PathLike[str] | Restorer",
    medium: Medium,
    data: object,
    device: str | None,
    own: str | None = None,
) -> Any:
    """Load the restorer that is `given`, or named, and check that it is for this kind of data.

    For `universal`, only the network is returned. A loaded model moves only if `device` is given.
    `own` is the MODULE:NAME of a user's network.
    """
    place = device_for(device)
    if isinstance(given, str | os.PathLike):
        stored = zoo.locate(given).stat()
        version = stored.st_ino, stored.st_mtime_ns, stored.st_size, torch.get_default_dtype()
        named = tuple(parts.IMPORTED)  # a kept model must not outlast the naming of its code
        model = _loaded(os.fspath(given), medium, place, (version, named), own)
        if isinstance(model, Network):
            return model
    else:
        model, given = given.to(place) if device else given, "this model"
    model.require_built()
    model.check_medium(medium, given, data)
    if model.card.run.horizon:
        raise DmpjnetError(f"{given} forecasts, and restores nothing. Use 'dmpjnet forecast'.")
    if model.network.uses_graphs:
        raise DmpjnetError(
            f"{given} needs each step's graph, and restore takes a fixed one. In Python, call "
            "load_pretrained(...)(signal, graphs=...)."
        )
    return deepcopy(model.network).eval() if model.card.model == UNIVERSAL else model


@lru_cache(maxsize=2)  # one for series and one for footage, among many files
def _loaded(
    name: str, medium: Medium, place: torch.device, version: object, own: str | None
) -> Any:
    if network := load_universal(name, medium):
        return network.to(place)
    from dmpjnet.models.loading import load_pretrained  # Lightning is slow to import

    return load_pretrained(name, **({"model": own} if own else {})).to(place)


class _OwnRandomness(torch.overrides.TorchFunctionMode):
    """Draws starting weights from its own generator. `fork_rng` would disturb other threads."""

    _DRAWS = ("uniform_", "normal_", "kaiming_uniform_", "kaiming_normal_", "randn", "rand")

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        own = {"generator": torch.Generator()} if func.__name__ in self._DRAWS else {}
        return func(*args, **(kwargs or {}) | own)


def load_universal(name_or_path: str | os.PathLike[str], medium: Medium) -> Any:
    """Load a checkpoint's network in eval mode, if it is `universal` for this medium.

    This needs no Lightning, which takes longer to import than many files take to restore.
    """
    path = zoo.locate(name_or_path)
    contents = checkpoint.read(path)
    with checkpoint.rebuilding(path):
        header = checkpoint.Header.within(contents)
        if (header.card.model, header.card.medium) != (UNIVERSAL, medium):
            return None
        recipe, graph = recipe_for(UNIVERSAL).on(medium), header.graph
        with _OwnRandomness():
            network = recipe.build(
                UNIVERSAL, graph, header.window, recipe.former | header.card.options
            )
        state = contents["state_dict"].items()
        network.load_state_dict(
            {k.removeprefix(_PREFIX): v for k, v in state if k.startswith(_PREFIX)}
        )
    return network.eval()


class Trained:
    """Restores with a model, which is given the noise level if it has a use for it.

    Attributes:
        sample: How many steps from the start the noise is estimated on.
        anew: Whether the model measures the noise of each window, so that `sigma` is only told.
    """

    sample: ClassVar[int]
    anew = False

    def __init__(self, model: "Restorer", sigma: float | None) -> None:
        self.model, self.sigma = model, sigma
        self._origin = "estimated" if sigma is None else "given"

    def estimate(self, first: np.ndarray) -> float | None:
        """Return the noise level of the first steps, or None if they are too few."""
        raise NotImplementedError

    def measure(self, chunks: Iterable[np.ndarray]) -> Iterable[np.ndarray]:
        """Settle `sigma` from the first of `chunks`, and return them all."""
        run = self.model.card.run
        # The estimate is of white noise, so it says nothing of any other damage.
        white = denoises(run) and not (run.interference or run.noisy or run.faults)
        if self.sigma is None and self.model.network.uses_sigma and white:
            first, chunks = peek(chunks, self.sample)
            self.sigma = self.estimate(first[: self.sample])
        return chunks

    @torch.inference_mode()  # on a generator, torch leaves the mode at each yield
    def stream(self, chunks: Iterable[np.ndarray], **more: Any) -> Iterator[np.ndarray]:
        """Restore chunks whose first axis is time. `more` goes to the model's `stream`."""
        tensors = map(torch.from_numpy, self.measure(chunks))
        for chunk in self.model.stream(tensors, None if self.anew else self.sigma, **more):
            yield chunk.cpu().numpy()

    def findings(self, unit: float = 1.0) -> str:
        """The noise level that was used. `unit` is the model's 1 in the user's units."""
        run = self.model.card.run
        if self.sigma is None or not self.model.network.uses_sigma:
            assumed = self.model.card.level * unit
            return f"noise: σ = {assumed:g} (what the model was trained for, and assumes)"
        text = f"noise: σ = {self.sigma * unit:.3g} ({self._origin})"
        if self.anew:
            return f"{text} at the start, and measured again as it goes"
        low, high = run.sigma_range or (0, np.inf)
        if not low <= self.sigma <= high:
            text += f"; the model was trained on {low * unit:.3g} to {high * unit:.3g}"
        return text


def peek(chunks: Iterable[np.ndarray], length: int) -> tuple[np.ndarray, Iterator[np.ndarray]]:
    """At least the first `length` steps, if there are as many, and all the chunks still to read."""
    rest, taken = iter(chunks), []
    for chunk in rest:
        taken.append(chunk)
        if sum(map(len, taken)) >= length:
            break
    return np.concatenate([chunk[:length] for chunk in taken]), chain(taken, rest)


def denoises(run: DataSettings) -> bool:
    """Whether a model learned to undo noise and compression alone, and so no blur or the like."""
    entries = (DEGRADATIONS.get(name.partition(":")[0]) for name in run.degrade or ())
    kinds = {entry and entry.kind for entry in entries}
    return run.task == "denoise" and kinds <= {"noise", "codec", "mixture"}
