"""Apply degradations in order, so that the seed alone decides and a faulty one is named."""

import inspect
import random
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dmpjnet import parts
from dmpjnet.datamodules.degradations.blurs import GaussianBlur, GraphBlur
from dmpjnet.datamodules.degradations.noise import GaussianNoise
from dmpjnet.datamodules.degradations.registry import (
    DEGRADATIONS,
    Degradation,
    Entry,
    create,
    look_up,
)
from dmpjnet.errors import DmpjnetError
from dmpjnet.settings import DataSettings, listed
from dmpjnet.windows import interpolate_gaps

#: Makes the adjacency for a signal, only if a degradation asks for it.
GraphOf = Callable[[Tensor], Tensor]
#: The classes that NAME:LEVEL says all about, each with its name and the field of its level.
_AS_SETTINGS: dict[type, tuple[str, str]] = {
    GaussianNoise: ("gaussian-noise", "sigma"),
    GaussianBlur: ("gaussian-blur", "width"),
    GraphBlur: ("graph-blur", "tau"),
}


class Step(NamedTuple):
    """A degradation, with the text that stands for it in settings and in errors."""

    name: str
    function: Degradation
    entry: Entry


def steps_of(degrade: Any) -> list[Step]:
    """The steps that a data module's `degrade` asks for."""
    given = degrade if isinstance(degrade, list | tuple) else [] if degrade is None else [degrade]
    steps = []
    for item in given:
        steps += [_named(x) for x in listed(item)] if isinstance(item, str) else [_given(item)]
    for step in steps:
        if step.entry.kind != "mixture":
            _check_signature(step)
    return steps


def _named(text: str) -> Step:
    entry, level = look_up(text)
    return Step(text, create(text, entry, level), entry)


def _given(item: Any) -> Step:
    name, entry = parts.name_of(item), Entry(item)
    function = create(name, entry)
    if type(function) in _AS_SETTINGS:
        known, field = _AS_SETTINGS[type(function)]
        step = _named(f"{known}:{float(getattr(function, field))!r}".removesuffix(".0"))
        if step.function == function:
            return step
    return Step(name, function, entry)


def _check_signature(step: Step) -> None:
    function = getattr(step.function, "forward", step.function)
    try:
        with suppress(ValueError):  # one written in C
            inspect.signature(function).bind(None, None, **_asked(step, graph=None, sigma=None))
    except TypeError as error:
        raise DmpjnetError(
            f"The degradation {step.name} cannot be called with (clean, generator): {error}."
        ) from error


def _asked(step: Step, **offered: Any) -> dict[str, Any]:
    # Any other degradation's `sigma` is an argument of its own.
    wanted = parts.keywords_of(step.function) & {"graph", "sigma" * (step.entry.kind == "noise")}
    return {name: offered[name] for name in wanted}


def noise_place(steps: Sequence[Step]) -> int:
    """Where the noise of `sigma` goes: last, but before the compression that ends a list."""
    return max((k + 1 for k, step in enumerate(steps) if step.entry.kind != "codec"), default=0)


def settle(degrade: Any, settings: DataSettings) -> tuple[list[Step], DataSettings]:
    """The steps of `degrade` in their order, and `settings` with their names.

    A `GaussianNoise` that stands where the noise of `sigma` would go becomes `sigma`.
    """
    steps = steps_of(degrade)
    given = degrade if isinstance(degrade, list | tuple) else [degrade]
    place, sigma = noise_place(steps) - 1, settings.sigma
    has_noise = sigma is not None or settings.channel_sigmas or settings.interference
    if steps and not all(isinstance(x, str) for x in given) and not (has_noise or settings.noisy):
        last, others = steps[place].function, steps[:place] + steps[place + 1 :]
        camera = any(step.entry.kind == "noise" for step in steps)
        if type(last) is GaussianNoise and noise_place(others) == place and not camera:
            steps, sigma = others, float(last.sigma)
    settings = replace(settings, degrade=[step.name for step in steps] or None, sigma=sigma)
    if all(step.entry.staged for step in steps):
        named = {step.name.partition(":")[0]: step for step in steps}
        steps = [named[name] for name in DEGRADATIONS if name in named]
    return steps, settings


def apply(
    steps: Sequence[Step],
    clean: Tensor,
    seed: int,
    graph: GraphOf,
    sigma: float = 0.0,
    bridged: Tensor | bool = False,
) -> Tensor:
    """Degrade a signal with time first. It is NaN where a step that `makes_gaps` made one.

    The cells that are `bridged` already are then bridged anew, or they would tell what was removed.
    """
    signal, gaps = clean, None
    for index, step in enumerate(steps):
        with seeded(seed + index) as generator:
            signal = _call(step, signal, generator, graph, sigma)
        if _makes_gaps(step, signal):  # the next step gets a whole signal too
            gaps = signal.isnan() if gaps is None else gaps | signal.isnan()
            signal = signal.masked_fill(gaps | bridged, torch.nan)
            signal = interpolate_gaps(signal.movedim(0, -1)).movedim(-1, 0)
    return signal if gaps is None else signal.masked_fill(gaps, torch.nan)


def deterministic(steps: Sequence[Step], sample: Tensor, graph: GraphOf) -> int:
    """How many of the first steps draw nothing. Refuses any that the seed does not decide."""
    count = len(steps)
    for index, step in enumerate(steps):
        with seeded(0) as generator:
            before = _states(generator)
            first = _call(step, sample, generator, graph).nan_to_num()
            drew = _states(generator) != before
        again, other = (apply([step], sample, seed, graph).nan_to_num() for seed in (0, 1))
        if not first.equal(again):
            raise DmpjnetError(
                f"The degradation {step.name} gives another result each time, so no score could be "
                "repeated. Draw its random numbers from the generator that it is given."
            )
        if drew or not first.equal(other) or _makes_gaps(step, sample):
            count = min(count, index)
        sample = first
    return count


@contextmanager
def seeded(seed: int) -> Iterator[torch.Generator]:
    """Give a generator, and meanwhile seed the global ones, in case a user's code takes those."""
    numpy_state, python_state = np.random.get_state(), random.getstate()
    other = int(np.random.SeedSequence(seed).generate_state(1)[0])
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.default_generator.manual_seed(other)
        np.random.seed(other)
        random.seed(other)
        try:
            yield torch.Generator().manual_seed(seed)
        finally:
            np.random.set_state(numpy_state)
            random.setstate(python_state)


def _states(generator: torch.Generator) -> object:
    torch_states = [x.get_state().tolist() for x in (generator, torch.default_generator)]
    return torch_states, [np.asarray(x).tolist() for x in np.random.get_state()], random.getstate()


def _makes_gaps(step: Step, signal: Tensor) -> bool:
    return getattr(step.function, "makes_gaps", False) and signal.ndim < 4  # video has none


def _call(
    step: Step, clean: Tensor, generator: torch.Generator, graph: GraphOf, sigma: float = 0.0
) -> Tensor:
    asked = _asked(step, graph=None, sigma=sigma)
    if "graph" in asked:
        asked["graph"] = graph(clean)
    result = step.function(clean.clone(), generator, **asked)
    result = torch.from_numpy(result.copy()) if isinstance(result, np.ndarray) else result
    what = f"The degradation {step.name} returned"
    if not isinstance(result, Tensor) or result.is_complex() or result.shape != clean.shape:
        found = type(result).__name__
        found = f"{result.dtype} of {tuple(result.shape)}" if isinstance(result, Tensor) else found
        raise DmpjnetError(f"{what} {found}. Return a real tensor of {tuple(clean.shape)}.")
    result = result.detach().to(clean)
    if (result.isinf() if _makes_gaps(step, clean) else ~result.isfinite()).any():
        raise DmpjnetError(
            f"{what} NaN or infinity. Return finite numbers, or if NaN is to mean a gap in a "
            "series, set its attribute makes_gaps = True."
        )
    return result
