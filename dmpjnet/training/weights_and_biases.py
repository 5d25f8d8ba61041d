"""Logging a run to Weights & Biases, which is imported only when it is asked for."""

import os
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger

from dmpjnet.errors import DmpjnetError, first_line


def make_logger(out: Path, config: dict[str, Any], group: str | None) -> Logger:
    """A logger that stays offline unless the user has logged in."""
    import wandb
    from lightning.pytorch.loggers import WandbLogger

    mode = wandb.setup().settings.mode
    offline = mode in ("offline", "dryrun") or not (mode == "disabled" or is_logged_in())
    project = os.environ.get("WANDB_PROJECT", "dmpjnet")
    return WandbLogger(out.name, out, offline=offline, project=project, config=config, group=group)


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


def finish(out: Path, metrics: dict[str, Any]) -> None:
    """Add the final scores and the plots to the W&B run, and close it."""
    import wandb

    if wandb.run is not None:
        scores = {f"{part}_{k}": v for part, values in metrics.items() for k, v in values.items()}
        wandb.log(scores | {path.stem: wandb.Image(str(path)) for path in out.glob("*.png")})
        wandb.finish()
