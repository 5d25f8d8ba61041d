"""Logging a run to Weights & Biases, which is imported only when it is asked for."""

import netrc
import os
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from lightning.pytorch.loggers import Logger


def make_logger(out: Path, config: dict[str, Any], group: str | None) -> Logger:
    """A logger that stays offline unless the user has logged in."""
    import wandb
    from lightning.pytorch.loggers import WandbLogger

    settings = wandb.setup().settings
    offline = settings.mode in ("offline", "dryrun") or not is_logged_in(settings)
    project = os.environ.get("WANDB_PROJECT", "dmpjnet")
    return WandbLogger(out.name, out, offline=offline, project=project, config=config, group=group)


def is_logged_in(settings: Any) -> bool:
    """Whether there are credentials for the server in W&B's `settings`, without asking it.

    `wandb login --host` puts the server in W&B's settings file, and the key in the netrc file
    under the host and its port.
    """
    if settings.api_key or settings.identity_token_file:
        return True
    named = os.environ.get("NETRC")
    for path in [named] if named else ["~/.netrc", "~/_netrc"]:
        with suppress(OSError, netrc.NetrcParseError):
            hosts = netrc.netrc(Path(path).expanduser()).hosts
            return urlsplit(settings.base_url).netloc in hosts
    return False


def finish(out: Path, metrics: dict[str, Any]) -> None:
    """Add the final scores and the plots to the W&B run, and close it."""
    import wandb

    if wandb.run is not None:
        scores = {f"{part}_{k}": v for part, values in metrics.items() for k, v in values.items()}
        wandb.log(scores | {path.stem: wandb.Image(str(path)) for path in out.glob("*.png")})
        wandb.finish()
