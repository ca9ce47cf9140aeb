"""Training a photo codec on a folder of pictures, in a run that can be resumed."""

import dataclasses
import json
import math
import time
import warnings
from pathlib import Path
from typing import Any

import keras
import numpy as np

from keras_lattice import checks
from keras_lattice._backend.tensorflow_only import tf
from keras_lattice.models import _checkpoints as checkpoints
from keras_lattice.photo import crops
from keras_lattice.photo.codec import PhotoCodec
from keras_lattice_runtime import _files as files
from keras_lattice_runtime._progress import Bar, counted
from keras_lattice_runtime.photo import _images as images
from keras_lattice_runtime.photo import _peers as peers
from keras_lattice_runtime.photo import _pictures as pictures

# At three bytes a pixel, this is 3 GB.
_PIXELS_IN_MEMORY = 2**30
_STEPS_PER_CHECKPOINT = 250
_HELD_OUT_EVERY, _MOST_HELD_OUT = 20, 50
# The entropy model's tables are fitted to at most this many crops of this side: 3 megapixels.
_MOST_SAMPLES, _SAMPLE_SIDE = 48, 256


@dataclasses.dataclass(frozen=True)
class Recipe:
    """How a codec is trained.

    Attributes:
        steps: How many batches to train on. The learning rate falls to 0 over them, in a line.
        batch_size: Crops in a batch.
        crop: The side of a crop, in pixels.
        learning_rate: That of the Muon optimiser, at the start.
        search_share: The share of the steps, at the end, that use the real quantiser. The steps
            before use plain rounding, which is faster.
        pretrained: Whether to start from the shipped weights.
        seed: Seeds the first weights, the crops and their qualities.
    """

    steps: int = 15_000
    batch_size: int = 8
    crop: int = 128
    learning_rate: float = 3e-3
    search_share: float = 0.2
    pretrained: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        checks.integer("steps", self.steps)
        checks.integer("batch_size", self.batch_size)
        checks.integer("crop", self.crop, 16, 1024)
        checks.positive("learning_rate", self.learning_rate)
        checks.fraction("search_share", self.search_share)
        checks.integer("seed", self.seed, 0, 2**31 - 1)


def train(
    data: Path, out: Path, recipe: Recipe, overwrite: bool = False, progress: bool = True
) -> dict[str, Any]:
    """Writes `model.keras` and `metrics.json` to `out`, and returns the latter's content.

    Until then `out` holds a checkpoint. A call with the same recipe and pictures goes on from it,
    and ends with the weights that an uninterrupted run would have. Any other checkpoint is refused,
    or with `overwrite` replaced.
    """
    for name in ("model.keras", "metrics.json"):
        files.refuse_overwrite(out / name, overwrite)
    training, held_out = read_folder(data, recipe.seed, progress)
    run = {
        **dataclasses.asdict(recipe),
        "data": checkpoints.digest([*training, *held_out]),
        "precision": keras.config.dtype_policy().name,
    }
    checkpoint = checkpoints.Checkpoint(out / "checkpoint", run, overwrite)
    codec, seconds = _start(recipe), checkpoint.progress.get("seconds", 0.0)
    checkpoint.restore(codec)
    rounding_steps = round(recipe.steps * (1 - recipe.search_share))
    with Bar(recipe.steps, progress, unit="step", done=_steps_done(codec)) as bar:
        for search, stop in ((False, rounding_steps), (True, recipe.steps)):
            if search and _steps_done(codec) == rounding_steps < stop:
                codec.adapt(samples(training, recipe.seed))
            codec.compile(codec.optimizer, search=search)
            while (done := _steps_done(codec)) < stop:
                start = time.perf_counter()
                batches = crops.batches(training, recipe.batch_size, recipe.crop, recipe.seed, done)
                _fit(codec, batches, min(_STEPS_PER_CHECKPOINT, stop - done), bar)
                seconds += time.perf_counter() - start
                _save(codec, checkpoint, seconds)

    final = with_quantizer(codec, samples(training, recipe.seed))
    record = {
        "recipe": dataclasses.asdict(recipe),
        "pictures": len(training),
        "seconds": seconds,
        "weights": final.fingerprint.hex(),
        "validation": validate(final, held_out),
    }
    with files.atomic(out / "model.keras") as scratch:
        final.save(scratch)
    files.write_text(out / "metrics.json", json.dumps(record, indent=2))
    checkpoints.remove(out / "checkpoint")
    return record


def with_quantizer(
    trained: PhotoCodec, pictures: list[np.ndarray], quantizer: str = "trellis"
) -> PhotoCodec:
    """Returns a codec with the same network, and that quantiser's tables fitted to the pictures."""
    codec = PhotoCodec(trained.width, trained.depth, quantizer, seed=0, dtype="float32")
    codec.network.set_weights(trained.network.get_weights())
    codec.adapt(pictures)
    return codec


def samples(training: list[np.ndarray], seed: int) -> list[np.ndarray]:
    """Returns the crops to which the entropy model's tables are fitted."""
    rng, count = np.random.default_rng(seed), min(2 * len(training), _MOST_SAMPLES)
    return [crops.crop(training, _SAMPLE_SIDE, rng) for _ in range(count)]


def validate(codec: PhotoCodec, held_out: list[np.ndarray]) -> list[dict[str, float]]:
    """Returns the mean size and PSNR of real files of each picture's middle 512 x 512 pixels."""
    contender = peers.ours(codec)._replace(qualities=(20, 50, 80))
    middles = [p[max(len(p) // 2 - 256, 0) :, max(p.shape[1] // 2 - 256, 0) :] for p in held_out]
    curves = [peers.measure(contender, pixels[:512, :512]) for pixels in middles]
    means = np.mean(np.minimum(curves, [np.inf, peers.HIGHEST_PSNR]), 0) if curves else []
    return [
        {"quality": quality, "bpp": round(bpp, 4), "psnr": round(psnr, 3)}
        for quality, (bpp, psnr) in zip(contender.qualities, means, strict=False)
    ]


def read_folder(
    folder: Path, seed: int, progress: bool = False
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Returns RGB pictures to train on, and every twentieth by name, up to 50, to validate on.

    Where they would take more than 3 GB, a random part of each is kept.
    """
    if not folder.exists():
        raise checks.invalid("data", "a folder with pictures in it", str(folder))
    paths, rng = images.list_images(folder), np.random.default_rng(seed)
    side, found = math.isqrt(_PIXELS_IN_MEMORY // len(paths)), []
    for path in counted(paths, progress, "picture", "Reading"):
        try:
            pixels = pictures.as_rgb(pictures.read(path).pixels)
        except ValueError as error:
            warnings.warn(f"Left out: {error}", stacklevel=2)
            continue
        top, left = (rng.integers(max(size - side, 0) + 1) for size in pixels.shape[:2])
        found.append(pixels[top : top + side, left : left + side].copy())
    if not found:
        raise checks.invalid("data", "a folder with a picture that can be read", str(folder))
    held = range(0, len(found), _HELD_OUT_EVERY)[:_MOST_HELD_OUT] if len(found) > 4 else ()
    return [p for i, p in enumerate(found) if i not in held], [found[i] for i in held]


def _start(recipe: Recipe) -> PhotoCodec:
    keras.utils.set_random_seed(recipe.seed)
    # A trellis with more states would slow training down, and quantises to much the same values.
    codec = PhotoCodec(states=32, seed=recipe.seed)
    if recipe.pretrained:
        codec.network.set_weights(PhotoCodec.pretrained().network.get_weights())
    schedule = keras.optimizers.schedules.PolynomialDecay(recipe.learning_rate, recipe.steps, 0.0)
    codec.compile(keras.optimizers.Muon(schedule, weight_decay=0.03, global_clipnorm=1.0))
    return codec


def _save(codec: PhotoCodec, checkpoint: checkpoints.Checkpoint, seconds: float) -> None:
    checkpoint.save(codec, {"seconds": seconds})


def _fit(codec: PhotoCodec, batches: tf.data.Dataset, steps: int, bar: Bar) -> None:
    tick = keras.callbacks.LambdaCallback(on_train_batch_end=lambda batch, logs: bar.advance())
    history = codec.fit(
        batches, steps_per_epoch=steps, shuffle=False, callbacks=[tick], verbose=0
    ).history
    if not math.isfinite(history["loss"][0]):
        raise ValueError("Training has diverged. Start again with a lower learning rate.")
    bar.note = ", ".join(f"{name}={values[0]:.3g}" for name, values in history.items())


def _steps_done(codec: PhotoCodec) -> int:
    return int(codec.optimizer.iterations.numpy())
