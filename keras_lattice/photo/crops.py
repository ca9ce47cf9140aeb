"""Training batches of crops, which are varied so that they stand for other cameras and sizes."""

import io
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from PIL import Image

from keras_lattice._backend.tensorflow_only import tf
from keras_lattice.photo import drawings


def batches(
    pictures: Sequence[np.ndarray], batch_size: int, side: int, seed: int, start: int = 0
) -> tf.data.Dataset:
    """Returns endless uint8 batches of crops of RGB pictures, from the batch numbered `start` on.

    A batch depends only on the seed and its number, so a resumed run sees the same ones.
    """

    def generate() -> Iterator[np.ndarray]:
        for number in itertools.count(start):
            rng = np.random.default_rng([seed, number])
            yield np.stack([crop(pictures, side, rng) for _ in range(batch_size)])

    spec = tf.TensorSpec((batch_size, side, side, 3), tf.uint8)
    # A `fit` cannot end before the autotuner's next wake-up, which may be many seconds off.
    options = tf.data.Options()
    options.autotune.enabled = False
    return tf.data.Dataset.from_generator(generate, output_signature=spec).with_options(options)


def crop(pictures: Sequence[np.ndarray], side: int, rng: np.random.Generator) -> np.ndarray:
    """Returns one `(side, side, 3)` crop. One in 25 is drawn, and not taken from a picture."""
    if rng.random() < 0.04:
        return drawings.draw(rng, side)
    picture = pictures[int(rng.integers(len(pictures)))]
    # An enlarged crop is soft, like the pixels of a camera with many megapixels.
    zoom = rng.choice([1, rng.uniform(1, 2), rng.uniform(0.6, 1)], p=[0.5, 0.42, 0.08])
    span = min(round(side / zoom), *picture.shape[:2])
    top, left = (rng.integers(size - span + 1) for size in picture.shape[:2])
    image = Image.fromarray(picture[top : top + span, left : left + span])
    image = image.resize((side, side), Image.Resampling.LANCZOS)
    # Some crops then get a sensor's grain, the faults of an earlier JPEG, or no colour.
    if zoom > 1 and rng.random() < 0.4:
        grain = rng.normal(0, rng.uniform(0.5, 3), (side, side, rng.choice([1, 1, 3])))
        image = Image.fromarray(
            np.clip(np.rint(np.asarray(image) + grain), 0, 255).astype(np.uint8)
        )
    if rng.random() < 0.12:
        stored = io.BytesIO()
        image.save(stored, "JPEG", quality=int(rng.integers(75, 98)))
        image = Image.open(stored)
    if rng.random() < 0.03:
        image = image.convert("L").convert("RGB")
    pixels = np.asarray(image)[:: rng.choice([1, -1]), :: rng.choice([1, -1])]
    return pixels.swapaxes(0, 1) if rng.random() < 0.3 else pixels
