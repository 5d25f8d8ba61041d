"""What a run shows and leaves behind. Importing this needs no torch."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn
from rich.table import Table

from dmpjnet.storage import atomic, write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dmpjnet.models.restorer import Restorer

LABELS = {"snr": "SNR (dB)", "mse": "MSE", "psnr": "PSNR (dB)", "ssim": "SSIM"}


def make_console(quiet: bool = False) -> Console:
    """A console that prints users' names and paths as they are, never as markup."""
    return Console(quiet=quiet, markup=False, emoji=False, highlight=False, soft_wrap=True)


def make_progress(console: Console) -> Progress:
    """A progress bar that leaves nothing behind."""
    columns = TextColumn("{task.description}", markup=False), BarColumn()
    return Progress(
        *columns,
        TimeElapsedColumn(),
        TimeRemainingColumn(),
        console=console,
        transient=True,
        refresh_per_second=2,
        disable=not console.is_terminal or console.quiet,
    )


def print_table(console: Console, header: list[str], rows: list[list[str]], left: int = 1) -> None:
    """Print a table whose first `left` columns are text and whose others are numbers."""
    table = Table(box=None, pad_edge=False)
    for index, name in enumerate(header):
        table.add_column(name, justify="left" if index < left else "right", no_wrap=True)
    for row in rows:
        table.add_row(*row)
    width, console.width = console.width, 1000  # a narrow terminal must not cut figures short
    console.print(table)
    console.width = width


def save_figure(figure: "Figure", path: Path) -> None:
    """Write a figure atomically."""
    with atomic(path) as draft:
        figure.savefig(draft, dpi=110)


def publish(
    out: Path,
    model: "Restorer",
    metrics: dict[str, Any],
    history: list[dict[str, float]],
    console: Console,
) -> None:
    """Write metrics.json; unless the console is quiet, draw the plots and print the scores."""
    # JSON has no infinity, which is the SNR of an input without noise.
    finite = {
        part: {name: value if math.isfinite(value) else None for name, value in values.items()}
        for part, values in metrics.items()
    }
    write_text(out / "metrics.json", json.dumps({"version": 1} | finite, indent=2) + "\n")
    if console.quiet:
        return
    from dmpjnet.runs import plots

    plots.draw_run(out, model, history)
    rows = []
    for name, after in metrics["test"].items():
        before = metrics["input"][name]
        style = {"mse": ".5g", "ssim": ".4f"}.get(name, ".2f")
        rows.append(
            [LABELS[name], f"{before:{style}}", f"{after:{style}}", f"{after - before:+{style}}"]
        )
    print_table(console, ["test set", "input", "result", "gain"], rows)
    console.print(f"Saved in {out}")


def finish_wandb(out: Path, metrics: dict[str, Any]) -> None:
    """Add the final scores and the plots to the W&B run, and close it."""
    import wandb

    if wandb.run is not None:
        scores = {f"{part}_{k}": v for part, values in metrics.items() for k, v in values.items()}
        wandb.log(scores | {path.stem: wandb.Image(str(path)) for path in out.glob("*.png")})
        wandb.finish()
