"""The manual's picture of a report: bundled weather, damaged on purpose. It needs Chromium."""

import os
import shutil
import subprocess
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd

from dmpjnet.commands.main import main as dmpjnet
from dmpjnet.datamodules.sources import load_source
from dmpjnet.settings import DataSettings

PICTURE = Path(__file__).parent.parent / "docs" / "report.png"
_QUIET = "headless disable-gpu disable-quic no-first-run disable-background-networking"
_QUIET += " disable-component-update disable-sync hide-scrollbars window-size=1140,1450"


def main() -> None:
    source = load_source(DataSettings())
    near = np.argsort(-np.corrcoef(np.nan_to_num(source.values.T))[40])[:6]
    days = pd.date_range("2025-01-01", periods=365, name="day")
    frame = pd.DataFrame(source.values, days, source.ids).iloc[:, near].round(1)
    frame.iloc[60:110, 0], frame.iloc[[200, 280], 0] = frame.iloc[60, 0], (85, -40)
    frame.iloc[170:200, 1], frame.iloc[300:312, 1], frame.iloc[20:26, 3] = 0, -9999, np.nan
    flags = [f"--{flag}" for flag in _QUIET.split()]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        frame.to_csv("stations.csv")
        dmpjnet(["restore", "stations.csv", "-o", "clean.csv", "--report", "report.html"])
        flags += [f"--user-data-dir={folder}/profile", f"--screenshot={PICTURE}"]
        browser = shutil.which("chromium") or "chromium-browser"
        subprocess.run([browser, *flags, Path(folder, "report.html").as_uri()], check=True)


if __name__ == "__main__":
    main()
