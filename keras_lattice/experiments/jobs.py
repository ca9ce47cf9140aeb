"""Training a model into a folder, and loading it back."""

import contextlib
import dataclasses
import inspect
import json
import sys
import zipfile
from pathlib import Path
from typing import Any

import keras

from keras_lattice import checks, data
from keras_lattice.experiments import results, training
from keras_lattice.models import VQVAE, Autoencoder, ConcreteVAE, GaussianVAE, LatticeVAE
from keras_lattice.models import _checkpoints as checkpoints
from keras_lattice_runtime import _files as files

MODELS: dict[str, type[Autoencoder]] = {
    "lattice": LatticeVAE,
    "gaussian": GaussianVAE,
    "concrete": ConcreteVAE,
    "vq": VQVAE,
}
_FOLDER = ".checkpoint"


def train(
    source: str,
    out: Path,
    kind: str,
    options: dict[str, Any],
    schedule: training.Schedule,
    seed: int = 0,
    overwrite: bool = False,
    key: str | None = None,
) -> results.Record:
    """Trains a model of `MODELS`, writes `model.keras` and `metrics.json`, and returns the record.

    Until then `out` holds a checkpoint of the last epoch, from which a call with the same
    arguments and data resumes. With `overwrite`, any other checkpoint is replaced.
    """
    model_path, metrics_path, checkpoint = out / "model.keras", out / "metrics.json", out / _FOLDER
    files.refuse_overwrite(model_path, overwrite)
    files.refuse_overwrite(metrics_path, overwrite or _records_divergence(metrics_path))
    if not checkpoint.exists():
        for folder in out.glob(f"{_FOLDER}-*"):
            checkpoints.refuse_old_checkpoint(folder, overwrite)
    create = MODELS[checks.one_of("model", kind, MODELS)]
    accepted = {*inspect.signature(create).parameters, *inspect.signature(Autoencoder).parameters}
    for name in options.keys() - accepted:
        raise checks.invalid(name, f"left out for the {kind} model", options[name])
    keras.utils.set_random_seed(checks.integer("seed", seed, 0, 2**32 - 1))
    with training.default_strategy().scope():
        model = create(**options)
    splits = data.load(source, options.get("likelihood", "bernoulli"), key)
    settings = {
        "data": splits.name,
        "model": kind,
        "options": options,
        "seed": seed,
        "schedule": dataclasses.asdict(schedule),
        **({} if key is None else {"key": key}),
    }

    history = training.train(
        model,
        splits,
        schedule,
        verbose=1 if sys.stdout.isatty() else 2,
        checkpoint=checkpoint,
        settings={"seed": seed},
        overwrite=overwrite,
    )

    record = {**settings, **results.summarize(model, splits, history)}
    if record["status"] == "ok":
        model.save(model_path)
    # An older model that a diverged run leaves in place keeps its own metrics.
    if record["status"] == "ok" or not model_path.exists():
        files.write_text(metrics_path, json.dumps(record, indent=2) + "\n")
    checkpoints.remove(checkpoint)
    return record


def load_model(path: Path, kind: type = Autoencoder) -> Any:
    """Loads one of this library's models from a `.keras` file, in Keras's safe mode."""
    if path.suffix != ".keras" or not zipfile.is_zipfile(path):
        raise checks.invalid("model", "an existing, whole .keras file", str(path))
    try:
        model = keras.saving.load_model(path, compile=False)
    except Exception as error:  # Keras passes on whatever JSON, HDF5 or a constructor raises.
        reason = str(error).strip().partition("\n")[0]
        raise ValueError(f"Cannot load the model {path}: {reason}") from error
    if not isinstance(model, kind):
        raise checks.invalid("model", f"a keras_lattice {kind.__name__}", type(model).__name__)
    return model


def _records_divergence(path: Path) -> bool:
    """Tells whether `path` is what a diverged run left, which the next try may replace."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        record = json.loads(path.read_bytes())
        return bool(record["status"] == "diverged" and "epochs_run" in record)
    return False
