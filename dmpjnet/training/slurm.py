"""What a run must know of the SLURM job that it is part of."""

import os
import subprocess
from typing import Any

from dmpjnet.errors import first_line


def job() -> dict[str, Any] | None:
    """This job, and how often it has been started again. None outside SLURM."""
    if "SLURM_JOB_ID" not in os.environ:
        return None
    restarts = int(os.environ.get("SLURM_RESTART_COUNT", 0))
    return {"id": os.environ["SLURM_JOB_ID"], "restarts": restarts, "stopped": False}


def is_restart_of(earlier: dict[str, Any] | None) -> bool:
    """Whether this is the `earlier` job, requeued. Its id alone would not tell: a job may hold
    many commands.
    """
    if not (earlier and (now := job()) and now["id"] == earlier["id"]):
        return False
    return bool(earlier["stopped"] or now["restarts"] > earlier["restarts"])


def requeue() -> str:
    """Put this job back in the queue, and say how that went."""
    array, task = (os.environ.get(f"SLURM_ARRAY_{name}_ID") for name in ("JOB", "TASK"))
    name = f"{array}_{task}" if array and task else os.environ["SLURM_JOB_ID"]
    try:
        subprocess.run(["scontrol", "requeue", name], check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        return f"Job {name} could not be requeued ({first_line(error)})."
    return f"Job {name} is requeued."
