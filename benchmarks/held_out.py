"""The zoo's video models on clips that none of them trained on, through `compare --pretrained`.

Each clip is 16 frames at a short side of 180.
"""

import numpy as np
from PIL import Image

from benchmarks import footage
from benchmarks.common import WORK, read, save
from dmpjnet.commands.main import main as dmpjnet

FRAMES = 16
#: "action" starts later than in footage.py, so that its cut stays in the middle.
CLIPS = footage.CLIPS | {"action": (footage.CLIPS["action"][0], 1562)}
_COLUMNS = ("model", "clip", "mse", "psnr", "ssim", "note")


def main() -> None:
    folder, rows = WORK / "held-out", []
    for name, where in CLIPS.items():
        (folder / "clips" / name).mkdir(parents=True, exist_ok=True)
        for index, frame in enumerate(footage.read(*where)[0][:FRAMES]):
            picture = Image.fromarray(frame.clip(0, 255).round().astype(np.uint8))
            picture.save(folder / "clips" / name / f"{index:02}.png")
    for task in ("denoise", "deblur"):
        words = f"compare --pretrained --task {task} --steps {FRAMES} --overwrite".split()
        if dmpjnet([*words, "--data", str(folder / "clips"), "--out", str(folder / task)]):
            raise SystemExit(1)
        for row in read(folder / task / "results.csv"):
            rows.append({"task": task} | {key: row.get(key, "") for key in _COLUMNS})
    save("held_out", rows)


if __name__ == "__main__":
    main()
