"""Made-up crops of what no photograph shows: flat colour, text, fine patterns and noise."""

import string

import numpy as np
from PIL import Image, ImageDraw, ImageFont


def draw(rng: np.random.Generator, side: int) -> np.ndarray:
    """Returns a `(side, side, 3)` uint8 picture, most often like part of a screenshot."""
    kind = rng.random()
    if kind < 0.08:
        rows, columns = np.indices((side, side)) // rng.integers(1, 5)
        pattern = rows * rng.integers(2) + columns
        return np.array([_colour(rng), _colour(rng)], np.uint8)[pattern % 2]
    if kind < 0.14:
        noise = rng.normal(0, 2 ** rng.uniform(1, 6), (side, side, rng.choice([1, 3])))
        return np.asarray(np.clip(noise + _colour(rng), 0, 255), np.uint8)
    image = Image.new("RGB", (side, side), _colour(rng))
    pen = ImageDraw.Draw(image)
    for _ in range(rng.integers(5)):
        corners = np.sort(rng.integers(-side // 2, 3 * side // 2, (2, 2)), 0).ravel().tolist()
        shape = (pen.rectangle, pen.rectangle, pen.ellipse, pen.line)[rng.integers(4)]
        shape(corners, _colour(rng))
    size, ink = int(rng.integers(9, 24)), _colour(rng)
    font = ImageFont.load_default(size)
    for line in range(rng.integers(side // size)):
        letters = rng.choice(list(string.ascii_letters + string.digits + " " * 12), side // 6)
        pen.text((0, line * size * 4 // 3), "".join(letters), ink, font)
    return np.asarray(image)


def _colour(rng: np.random.Generator) -> tuple[int, ...]:
    choices = (
        rng.integers(256, size=3),
        255 * rng.integers(2, size=3),
        [255 * rng.integers(2)] * 3,
    )
    return tuple(map(int, choices[rng.integers(3)]))
