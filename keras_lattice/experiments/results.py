"""Finished runs, one JSON object a line."""

import json
import math
import os
import platform
import re
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from filelock import FileLock

from keras_lattice import checks
from keras_lattice.data import Splits
from keras_lattice.experiments.training import batches
from keras_lattice.models import Autoencoder
from keras_lattice_runtime import _files as files

Record = dict[str, Any]
_DITHERS_FOR_BASELINE = 32


def read(path: files.PathLike) -> list[Record]:
    """Returns the records of a results file."""
    records = []
    for number, line in enumerate(re.split(r"\r\n?|\n", _text(path)), 1):
        if line.strip():
            try:
                records.append(json.loads(line))
            except json.JSONDecodeError:
                records.append(None)
            if not isinstance(records[-1], dict) or "status" not in records[-1]:
                raise ValueError(
                    f"Line {number} of {path} is not the record of a run: {line[:60]!r}"
                )
    return records


def _text(path: files.PathLike) -> str:
    content = Path(path).read_bytes()
    try:
        return content.decode(json.detect_encoding(content))
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} must be UTF-8, UTF-16 or UTF-32 text: {error}") from error


def append(path: files.PathLike, record: Record) -> None:
    """Adds a record atomically. Several processes may share the file."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_name(f".{path.name}.lock")):
        records = [*(read(path) if path.exists() else []), record]
        files.write_text(path, "".join(json.dumps(r, allow_nan=False) + "\n" for r in records))


def score(model: Autoencoder, x: np.ndarray, samples: int = 1, subset: int | None = None) -> Record:
    """Returns the single-sample `nll` of all of `x`, in nats, with its parts.

    With more `samples` it adds what importance weighting takes off that figure (`gain`), with
    its standard error, measured on `subset` random examples or on all.
    """
    model.conform(x)
    if not model.compiled:
        model.compile()
    logs = model.evaluate(batches(x), verbose=0, return_dict=True)
    scores = {"nll": logs["rate"] + logs["reconstruction"], **logs}
    del scores["loss"]
    if checks.integer("samples", samples) > 1 and math.isfinite(scores["nll"]):
        chosen = np.random.default_rng(0).permutation(x)[
            : subset and checks.integer("subset", subset, 2)
        ]
        # One dither's figure is far noisier than the gain, so several are averaged.
        loose = model.negative_log_likelihood(np.repeat(chosen, _DITHERS_FOR_BASELINE, 0))
        gains = loose.reshape(len(chosen), -1).mean(1) - model.negative_log_likelihood(
            chosen, samples
        )
        scores |= {
            "samples": samples,
            "gain": float(gains.mean()),
            "gain_error": float(gains.std(ddof=min(len(gains) - 1, 1)) / math.sqrt(len(gains))),
            "gain_examples": len(gains),
        }
    return scores


def summarize(
    model: Autoencoder,
    data: Splits,
    history: dict[str, list[float]],
    samples: int = 1,
    subset: int | None = None,
) -> Record:
    """Returns the record of a finished run: its scores, or that it diverged."""
    seconds = history["seconds"]
    record: Record = {
        "status": "diverged",
        "epochs_run": len(seconds),
        "train_seconds": round(sum(seconds), 1),
        # The first epoch includes compilation.
        "epoch_seconds": round(float(np.median(seconds[1:] or seconds)), 3),
        "parameters": sum(math.prod(weight.shape) for weight in model.trainable_weights),
        "machine": describe_machine(),
    }
    if math.isfinite(history["loss"][-1]):
        scores = {
            "train_loss": history["loss"][-1],
            "validation_nll": score(model, data.validation)["nll"],
        }
        scores |= {
            f"test_{name}": v for name, v in score(model, data.test, samples, subset).items()
        }
        if all(map(math.isfinite, scores.values())):
            record |= {"status": "ok", **{name: round(v, 4) for name, v in scores.items()}}
    return record


def describe_machine() -> str:
    """Names the hardware, the versions and the settings that figures depend on."""
    cpu_info = Path("/proc/cpuinfo")
    lines = cpu_info.read_text().splitlines() if cpu_info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    threads = (
        tf.config.threading.get_intra_op_parallelism_threads()
        or os.environ.get("TF_NUM_INTRAOP_THREADS")
        or os.cpu_count()
    )
    return (
        f"{names[0] if names else platform.processor()}, {threads} thread(s), "
        f"{len(tf.config.list_physical_devices('GPU'))} GPU(s), TensorFlow {tf.__version__}, "
        f"Keras {keras.__version__}, {keras.config.dtype_policy().name}"
    )
