"""Cameras with random properties, for `--degrade mixed`."""

from dataclasses import replace

import numpy as np

from dmpjnet.datamodules.degradations.camera import Camera


def any_camera(random: np.random.Generator) -> Camera:
    """A camera with random properties."""

    def sometimes(chance: float, most: float) -> float:
        return round(most * random.random(), 1) if random.random() < chance else 0.0

    return Camera(
        gamma=random.choice([1.0, 1.6, 2.2, 2.4]),
        read=10 ** random.uniform(-2.5, 0),
        mosaic=random.random() < 0.35,
        smear=(sometimes(0.65, 1.3), sometimes(0.7, 2.5)),
        colour=0.0 if random.random() < 0.1 else 2 ** random.uniform(-2, 0.7),
        gains=tuple(np.exp(random.normal(0, 0.2, 3))),
        lag=sometimes(0.15, 0.7),
        banding=sometimes(0.08, 0.5),
    )


def any_processing_camera(random: np.random.Generator) -> Camera:
    """A camera with random properties, which may also sharpen and denoise what it records."""

    def sometimes(chance: float, most: float) -> float:
        return most * random.random() if random.random() < chance else 0.0

    camera = any_camera(random)
    if random.random() < 0.3:
        return camera
    luma = round(random.uniform(0.35, 1.3), 1) if random.random() < 0.8 else 0.0
    chroma = round(max(0.4, luma) * 2 ** random.uniform(-0.2, 2), 1)
    return replace(
        camera,
        smear=(luma, chroma),
        colour=2 ** random.uniform(-1.7, 0.6) * (1 if random.random() < 0.7 else 0.2),
        sharpening=sometimes(0.5, 3),
        blotches=(sometimes(0.4, 0.4), sometimes(0.4, 1)),
        coring=sometimes(0.3, 1.5),
        toe=random.uniform(0.03, 0.5),
        shoulder=sometimes(0.5, 0.8),
        drift=sometimes(0.3, 0.3),
    )
