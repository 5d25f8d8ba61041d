"""What the terminal shows. Importing this needs no torch."""

from collections.abc import Container, Iterable, Iterator, Sized
from typing import IO, Any, TypeVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from dmpjnet.errors import printable

Chunk = TypeVar("Chunk", bound=Sized)
LABELS = {"snr": "SNR (dB)", "psnr": "PSNR (dB)"} | {
    name: name.upper() for name in ("mse", "mae", "rmse", "mre", "ssim")
}
#: How scores are printed, if not to two decimals.
STYLES = {"mse": ".5g", "mae": ".4g", "rmse": ".4g", "mre": ".4f", "ssim": ".4f"}


def style_of(score: str) -> str:
    """The format of a score's figures. The size of a user's own is unknown."""
    return STYLES.get(score, ".2f" if score in LABELS else ".4g")


def headline(scores: Container[str]) -> list[str]:
    """Which of these scores a table shows, the one to rank by first."""
    groups = ["psnr", "ssim"], ["mae", "rmse", "mre"]  # whole, as a user's may have such a label
    return next((group for group in groups if all(name in scores for name in group)), ["snr"])


class _Plain(Console):
    def render_str(self, text: str, **options: Any) -> Text:
        return super().render_str("\n".join(map(printable, text.split("\n"))), **options)


def make_console(quiet: bool = False, file: IO[str] | None = None) -> Console:
    """A console that prints users' names and paths as they are, never as markup or escape codes."""
    return _Plain(
        file=file, quiet=quiet, markup=False, emoji=False, highlight=False, soft_wrap=True
    )


def make_progress(console: Console) -> Progress:
    """A progress bar that is erased when it ends, and is shown only on a terminal."""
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


def tracked(
    chunks: Iterable[Chunk], total: int, progress: Progress, name: str = "restoring"
) -> Iterator[Chunk]:
    """Yield `chunks`, and advance a progress bar of `total` steps by the length of each."""
    task = progress.add_task(name, total=total)
    for chunk in chunks:
        progress.advance(task, len(chunk))
        yield chunk


def print_table(
    console: Console, header: list[str], rows: list[list[str]], text: Container[int] = (0,)
) -> None:
    """Print a table. The columns at `text` are text, and the others numbers."""
    table = Table(box=None, pad_edge=False)
    for index, name in enumerate(header):
        table.add_column(name, justify="left" if index in text else "right", no_wrap=True)
    for row in rows:
        table.add_row(*row)
    width, console.width = console.width, 1000  # a narrow terminal must not cut figures short
    console.print(table)
    console.width = width
