"""Write an exported model, and keep it only if it gives what the model gives."""

import io
import json
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.export import ExportedProgram

from dmpjnet.errors import DmpjnetError, first_line, need
from dmpjnet.exporting.windows import OnWindows
from dmpjnet.models.loading import load_pretrained
from dmpjnet.models.restorer import Restorer
from dmpjnet.storage import atomic

VERSION = 1
_TOLERANCE = 2e-3  # of each sensor's deviation; rounding stays well below it
_GAPS = 0.3  # the share of the trial's cells that are empty, for a model that takes gaps
Runner = Callable[[Tensor, Tensor], Tensor]


def export(name: str, target: Path, **loading: str) -> str:
    """Export a checkpoint as `target`, .onnx or .pt2. Return a line on how to call it."""
    onnx = target.suffix.lower() == ".onnx"
    for module in ("onnx", "onnxscript", "onnxruntime") if onnx else ():
        need(module, "onnx", target)
    model = load_pretrained(name, **loading).requires_grad_(False)
    function = OnWindows(model, name).eval()
    card = model.card
    about = {"version": VERSION, "model": card.model, "sigma": card.level}
    about |= {"ids": card.ids, "channels": card.channels}
    with atomic(target) as draft:
        try:
            with _quiet():
                batch = {0: torch.export.Dim("batch")}
                example = _trial(model, function, 2)
                program = torch.export.export(
                    function, example, dynamic_shapes=(batch, batch), strict=False
                )
                run = (_write_onnx if onnx else _write_program)(program, json.dumps(about), draft)
                error = max(_error(model, function, run, size) for size in (1, 3))
        except OSError:
            raise
        except Exception as cause:  # the exporters have no common class of error
            raise DmpjnetError(
                f"{name} cannot be exported ({first_line(cause.__cause__ or cause)}). The paper's "
                "networks, the GNNs and dmpjfrft-adaptive can. Use it through load_pretrained."
            ) from cause
        if not error < _TOLERANCE:
            raise DmpjnetError(
                f"{name} cannot be exported: the file's results were off by {error:.2g} standard "
                "deviations, so it was not kept. Use the model through load_pretrained."
            )
    shape = ", ".join(map(str, ("batch", *function.shape)))
    axes = "(batch, node, channel, step)" if card.channels else "(batch, node, step)"
    gaps = "NaN for a gap" if function.takes_gaps else "no gaps"
    kind = str(example[0].dtype).removeprefix("torch.")
    return (
        f"It takes {kind} windows, ({shape}) as {axes}, with {gaps}; and float32 sigma, (batch,), "
        f"which was {card.level:.4g} in training. Both are in the data's units."
    )


def _write_program(program: ExportedProgram, about: str, path: Path) -> Runner:
    with path.open("wb") as file:
        torch.export.save(program, file, extra_files={"dmpjnet": about})
    with path.open("rb") as file:
        return torch.export.load(file).module()


def _write_onnx(program: ExportedProgram, about: str, path: Path) -> Runner:
    import onnxruntime

    from dmpjnet.exporting.eigh import eigh

    aten = torch.ops.aten
    converted = torch.onnx.export(
        program,
        dynamo=True,
        output_names=["restored"],
        dynamic_shapes=({0: "batch"}, {0: "batch"}),
        custom_translation_table={aten.linalg_eigh.default: eigh, aten._linalg_eigh.default: eigh},
        verbose=False,
    )
    assert converted is not None
    converted.model.metadata_props["dmpjnet"] = about
    for node in converted.model.graph.all_nodes():
        node.metadata_props.clear()  # stack traces, with the paths of this computer
    converted.save(path, external_data=False)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4
    session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])

    def run(windows: Tensor, sigma: Tensor) -> Tensor:
        inputs = {"windows": windows.numpy(), "sigma": sigma.numpy()}
        return torch.from_numpy(session.run(None, inputs)[0])

    return run


def _trial(model: Restorer, function: OnWindows, size: int) -> tuple[Tensor, Tensor]:
    """Random windows on the scale of the training data, and their noise levels."""
    random, scaler = torch.Generator().manual_seed(size), model.scaler
    windows = scaler.inverse(
        torch.randn(size, len(scaler.mean), function.shape[-1], generator=random)
    )
    if function.takes_gaps:
        windows[torch.rand(windows.shape, generator=random) < _GAPS] = torch.nan
    level = model.card.level or float(scaler.spread.mean())
    return windows.view(size, *function.shape), level * torch.linspace(1, 1.5, size)


def _error(model: Restorer, function: OnWindows, run: Runner, size: int) -> float:
    """The largest difference from the restorer on a trial batch, over each sensor's deviation."""
    windows, sigma = _trial(model, function, size)
    pairs = zip(windows.movedim(-1, 1), sigma.tolist(), strict=True)
    wanted = torch.stack([model(series, level) for series, level in pairs]).movedim(1, -1)
    errors = (run(windows, sigma) - wanted).flatten(1, -2) / model.scaler.spread
    return float(errors.abs().nan_to_num(torch.inf).max())


@contextmanager
def _quiet() -> Iterator[Any]:
    """Hide the exporters' warnings, logs and dumps of graphs. The trial is the judge."""
    level, sink = logging.root.manager.disable, io.StringIO()
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stdout(sink), redirect_stderr(sink):
            yield
    finally:
        logging.disable(level)
