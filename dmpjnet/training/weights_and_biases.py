"""Logging a run to Weights & Biases, which is imported only when it is asked for."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dmpjnet.errors import DmpjnetError, first_line

if TYPE_CHECKING:
    from lightning.pytorch.loggers import WandbLogger


@contextmanager
def logged(
    out: Path, name: str, config: dict[str, Any], group: str | None
) -> Iterator["WandbLogger"]:
    """A logger for the run of this `name`, which stays offline unless the user has logged in."""
    import wandb
    from lightning.pytorch.loggers import WandbLogger

    # This fixes W&B's settings, so the logger's own `offline`, a variable, would come too late.
    settings = wandb.setup().settings
    mode = "offline" if settings.mode == "online" and not is_logged_in() else settings.mode
    status, project = 1, os.environ.get("WANDB_PROJECT", "dmpjnet")
    arguments: dict[str, Any] = {"mode": mode, "config": config, "group": group}
    try:
        # A sweep's agent has chosen an id of its own.
        yield WandbLogger(out.name, out, id=settings.run_id or name, project=project, **arguments)
        status = 0
    finally:
        wandb.finish(status)


def is_logged_in() -> bool:
    """Whether W&B finds credentials for its server, without prompting for them."""
    import wandb

    try:
        return wandb.run is not None or wandb.login(prompt=False, verify=False)
    except wandb.Error as error:
        raise DmpjnetError(
            f"W&B refuses your login ({first_line(error)}). Run 'wandb login --relogin', or set "
            "WANDB_MODE=offline."
        ) from error


def log_results(out: Path, metrics: dict[str, Any]) -> None:
    """Add the final scores and the plots to the W&B run."""
    import wandb

    if wandb.run is not None:
        scores = {f"{part}_{k}": v for part, values in metrics.items() for k, v in values.items()}
        wandb.log(scores | {path.stem: wandb.Image(str(path)) for path in out.glob("*.png")})
