"""Drawn pictures of what photographs seldom show, as (1, channel, side, side) on a 0-255 scale."""

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor
from torch.nn import functional

from dmpjnet.datamodules.degradations.noise import log_uniform
from dmpjnet.metrics import PEAK
from dmpjnet.resampling import blur, enlarge

SIDE = 192  # pixels


def thicket(photograph: Tensor, random: np.random.Generator) -> Tensor:
    """Leaves, grass or gravel: overlapping shapes down to a pixel, in a few related colours.

    Such texture has the spectrum of noise, and a denoiser must learn to keep it.
    """
    fineness, count = int(random.choice([1, 1, 2, 3])), 14_000  # 1 draws hard, aliased edges
    side, pixels = fineness * SIDE, photograph[0].flatten(1).T.numpy()
    palette = pixels[random.integers(len(pixels), size=random.choice([1, 2, 4, 200]))]
    if random.random() < 0.4:
        palette = random.uniform(20, 220, (random.integers(1, 4), 3))
    shades = np.exp(random.normal(-0.1, random.uniform(0.1, 0.6), (count, 1)))
    tints = random.normal(0, log_uniform(random, 1, 16), (count, 3))
    colours = (palette[random.integers(len(palette), size=count)] * shades + tints).clip(0, PEAK)
    radii = fineness * log_uniform(random, 0.6, 3) / np.sqrt(random.random(count))
    radii = np.minimum(radii, side / random.uniform(5, 25))
    turns = random.normal(random.uniform(0, np.pi), log_uniform(random, 0.1, 4), count)
    stretch = log_uniform(random, 1, 4) ** random.random(count)
    corners = np.exp(2j * np.pi * np.linspace(0, 1, random.choice([3, 4, 12, 12]), endpoint=False))
    outlines = corners.real * stretch[:, None] + 1j * corners.imag / stretch[:, None]
    centres = random.uniform(0, side, (count, 2)) @ [1, 1j]
    outlines = centres[:, None] + (radii * np.exp(1j * turns))[:, None] * outlines
    image = Image.new("RGB", (side, side), tuple(int(value) for value in colours[0]))
    draw = ImageDraw.Draw(image)
    for outline, colour in zip(outlines, colours.astype(int).tolist(), strict=True):
        draw.polygon(outline.view(float).tolist(), tuple(colour))
    small = np.array(image.resize((SIDE, SIDE), Image.Resampling.LANCZOS))
    return torch.from_numpy(small).permute(2, 0, 1)[None].float().contiguous()


def specimen(photograph: Tensor, random: np.random.Generator) -> Tensor:
    """What a microscope or a telescope sees: grey cells, filaments and points on a dark field."""
    texture = functional.interpolate(photograph.mean(1, keepdim=True), (SIDE, SIDE), mode="area")
    texture = (texture[0, 0] - texture.min()) / (texture.max() - texture.min() + 1)
    grain = blur(torch.from_numpy(random.normal(size=(SIDE, SIDE))).float(), random.uniform(1, 4))
    mottle = (random.uniform(0, 0.5) * grain / grain.std()).exp()
    layers = [
        texture ** random.uniform(1.5, 4),
        _cells(random) * mottle * (texture + random.random()),
        _filaments(random) * mottle,
        _points(random),
    ]
    chosen = np.union1d(np.flatnonzero(random.random(4) < 0.35), [random.integers(4)])
    lens, picture = log_uniform(random, 0.6, 2.4), torch.zeros(SIDE, SIDE)
    for index in chosen:
        layer = blur(layers[index], lens)
        picture += (
            random.uniform(0.3, 1) * layer / (layer.quantile(0.998) + 1e-3 * layer.max() + 1e-6)
        )
    picture += 2 * random.random() ** 3 * blur(picture, random.uniform(4, 12))  # out of focus
    return (PEAK * picture / (picture.quantile(0.998) + 1e-6)).clamp_max(4 * PEAK)[None, None]


def _cells(random: np.random.Generator) -> Tensor:
    draw = ImageDraw.Draw(image := Image.new("F", (2 * SIDE, 2 * SIDE)))
    size, rim = log_uniform(random, 6, 70), random.random() < 0.25
    for _ in range(int(random.uniform(0.1, 0.8) * (SIDE / size) ** 2) + 2):
        centre, radii = random.uniform(0, 2 * SIDE, 2), size * random.uniform(0.6, 1.2, 2)
        light = random.uniform(0.2, 1)
        box = [*(centre - radii), *(centre + radii)]
        draw.ellipse(box, light * (0.2 if rim else 1), light, width=3)
    return _halved(image)


def _filaments(random: np.random.Generator) -> Tensor:
    total, curl = torch.zeros(SIDE, SIDE), log_uniform(random, 0.02, 0.4)
    heading, fan = random.uniform(0, np.pi), log_uniform(random, 0.2, 3)
    count, longest = int(log_uniform(random, 3, 60)), int(log_uniform(random, 6, 80))
    for _ in range(3):  # in layers, so that their light adds up where they cross
        draw = ImageDraw.Draw(image := Image.new("F", (2 * SIDE, 2 * SIDE)))
        for _ in range(count):
            turns = random.normal(0, curl, random.integers(3, longest + 1)).cumsum()
            steps = 5 * np.exp(1j * (turns + random.normal(heading, fan)))
            path = random.uniform(0, 2 * SIDE, 2) @ [1, 1j] + steps.cumsum()
            width = int(random.integers(1, 6))
            draw.line(path.view(float).tolist(), random.uniform(0.15, 1), width)
        total += _halved(image)
    patches = torch.from_numpy(random.normal(0.8, 0.7, (5, 5))).float()
    return total * enlarge(patches, (SIDE, SIDE)).clamp(0, 1)


def _points(random: np.random.Generator) -> Tensor:
    """Stars or vesicles, of which the faint ones are the most."""
    count, field = int(log_uniform(random, 25, 600)), np.zeros((SIDE, SIDE), np.float32)
    field[*random.integers(SIDE, size=(2, count))] = random.uniform(0.02, 1, count) ** -1
    return torch.from_numpy(field)


def _halved(image: Image.Image) -> Tensor:
    return torch.from_numpy(np.array(image.reduce(2)))
