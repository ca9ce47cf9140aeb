"""The recipe: from a folder of pictures to a codec, in a run that can be resumed."""

import dataclasses
import json
import math
import shutil
import time
import warnings
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from tqdm import tqdm

from keras_lattice import checks
from keras_lattice.photo import crops
from keras_lattice.photo.codec import PhotoCodec
from keras_lattice_runtime import _files as files
from keras_lattice_runtime.photo import _images as images
from keras_lattice_runtime.photo import _peers as peers
from keras_lattice_runtime.photo import _pictures as pictures

_PIXELS_IN_MEMORY = 2**30
_STEPS_PER_CHECKPOINT = 250
_HELD_OUT_EVERY, _MOST_HELD_OUT = 20, 50


@dataclasses.dataclass(frozen=True)
class Recipe:
    """How a codec is trained.

    Attributes:
        steps: The budget. Over it, Muon's learning rate falls in a line to 0.
        batch_size: Crops in a step.
        crop: Their side, in pixels.
        learning_rate: At the start.
        search_share: The last part of the budget, in which the real quantiser replaces its
            cheaper stand-in.
        pretrained: Whether to start from the shipped weights.
        seed: Of the first weights, the crops and their qualities.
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

    Until then `out` holds a checkpoint, which a call with the same recipe and pictures resumes.
    """
    files.refuse_overwrite(out / "model.keras", overwrite)
    training, held_out = read_folder(data, recipe.seed, progress)
    run: dict[str, Any] = {
        "recipe": dataclasses.asdict(recipe),
        "pictures": len(training),
        "seconds": 0.0,
    }
    codec, run = _resume(out, run, overwrite) or (_start(recipe), run)
    stand_in_steps = round(recipe.steps * (1 - recipe.search_share))
    with tqdm(total=recipe.steps, initial=_steps_done(codec), disable=not progress) as bar:
        for search, stop in ((False, stand_in_steps), (True, recipe.steps)):
            if search and _steps_done(codec) == stand_in_steps < stop:
                codec.adapt(samples(training, recipe.seed))
            codec.compile(codec.optimizer, search=search)
            while (done := _steps_done(codec)) < stop:
                start = time.perf_counter()
                batches = crops.batches(training, recipe.batch_size, recipe.crop, recipe.seed, done)
                _fit(codec, batches, min(_STEPS_PER_CHECKPOINT, stop - done), bar)
                run["seconds"] += time.perf_counter() - start
                _save(codec, out, run)

    final = with_quantizer(codec, samples(training, recipe.seed))
    record = {**run, "weights": final.fingerprint.hex(), "validation": validate(final, held_out)}
    with files.atomic(out / "model.keras") as scratch:
        final.save(scratch)
    files.write_text(out / "metrics.json", json.dumps(record, indent=2))
    shutil.rmtree(out / "checkpoint")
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
    """Returns the crops that tables are fitted to."""
    rng = np.random.default_rng(seed)
    return [crops.crop(training, 256, rng) for _ in range(min(2 * len(training), 48))]


def validate(codec: PhotoCodec, held_out: list[np.ndarray]) -> list[dict[str, float]]:
    """Returns the mean size and PSNR of real files, of at most the middle 512 x 512 pixels."""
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
    for path in tqdm(paths, "reading", leave=False, disable=not progress):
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
    # A larger trellis would slow training down, and its values are much the same.
    codec = PhotoCodec(states=32, seed=recipe.seed)
    if recipe.pretrained:
        codec.network.set_weights(PhotoCodec.pretrained().network.get_weights())
    schedule = keras.optimizers.schedules.PolynomialDecay(recipe.learning_rate, recipe.steps, 0.0)
    codec.compile(keras.optimizers.Muon(schedule, weight_decay=0.03, global_clipnorm=1.0))
    return codec


def _resume(out: Path, run: dict[str, Any], overwrite: bool) -> tuple[PhotoCodec, Any] | None:
    folder = out / "checkpoint"
    if not (folder / "run.json").exists() or not (folder / "codec.keras").exists():
        return None
    stored = json.loads((folder / "run.json").read_text("utf-8"))
    if all(stored.get(key) == run[key] for key in ("recipe", "pictures")):
        return keras.saving.load_model(folder / "codec.keras"), stored
    if not overwrite:
        raise FileExistsError(
            f"{folder} is of a run with other settings or pictures: {stored}. Repeat those to "
            "resume it, or pass --overwrite."
        )
    (folder / "run.json").unlink()
    return None


def _save(codec: PhotoCodec, out: Path, run: dict[str, Any]) -> None:
    with files.atomic(out / "checkpoint" / "codec.keras") as scratch:
        codec.save(scratch)
    files.write_text(out / "checkpoint" / "run.json", json.dumps(run))


def _fit(codec: PhotoCodec, batches: tf.data.Dataset, steps: int, bar: tqdm) -> None:
    tick = keras.callbacks.LambdaCallback(on_train_batch_end=lambda batch, logs: bar.update())
    history = codec.fit(
        batches, steps_per_epoch=steps, shuffle=False, callbacks=[tick], verbose=0
    ).history
    if not math.isfinite(history["loss"][0]):
        raise ValueError("Training has diverged. Start again with a lower learning rate.")
    bar.set_postfix({name: values[0] for name, values in history.items()})


def _steps_done(codec: PhotoCodec) -> int:
    return int(codec.optimizer.iterations.numpy())
