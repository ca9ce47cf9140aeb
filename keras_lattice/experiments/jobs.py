"""Training a model into a folder, and loading it back."""

import dataclasses
import hashlib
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
from keras_lattice_runtime import _files as files

MODELS: dict[str, type[Autoencoder]] = {
    "lattice": LatticeVAE,
    "gaussian": GaussianVAE,
    "concrete": ConcreteVAE,
    "vq": VQVAE,
}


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

    A checkpoint is kept after each epoch, from which a call with the same arguments resumes.
    """
    files.refuse_overwrite(out / "model.keras", overwrite)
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

    digest = hashlib.sha256(json.dumps(settings).encode()).hexdigest()[:12]
    backup = keras.callbacks.BackupAndRestore(
        str(out / f".checkpoint-{digest}"), double_checkpoint=True
    )
    history = training.train(
        model, splits, schedule, 1 if sys.stdout.isatty() else 2, callbacks=[backup]
    )

    record = {**settings, **results.summarize(model, splits, history)}
    if record["status"] == "ok":
        model.save(out / "model.keras")
    files.write_text(out / "metrics.json", json.dumps(record, indent=2) + "\n")
    return record


def load_model(path: Path, kind: type = Autoencoder) -> Any:
    """Loads one of this library's models from a `.keras` file, in Keras's safe mode."""
    if path.suffix != ".keras" or not zipfile.is_zipfile(path):
        raise checks.invalid("model", "an existing, whole .keras file", str(path))
    try:
        model = keras.saving.load_model(path, compile=False)
    except (KeyError, TypeError, zipfile.BadZipFile) as error:
        raise ValueError(f"Cannot load the model {path}: {error}") from error
    if not isinstance(model, kind):
        raise checks.invalid("model", f"a keras_lattice {kind.__name__}", type(model).__name__)
    return model
