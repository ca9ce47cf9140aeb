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

from keras_lattice import checks
from keras_lattice._backend import training as engine
from keras_lattice.data import Splits
from keras_lattice.experiments.training import batches
from keras_lattice.models import Autoencoder
from keras_lattice_runtime import _files as files

Record = dict[str, Any]
_DITHERS_FOR_BASELINE = 32
# Beside white space: the byte order marks of files that were joined, and DOS's end of file.
_PADDING = " \t\xa0\ufeff\x1a"


def read(path: files.PathLike) -> list[Record]:
    """Returns the records of a results file."""
    return [record for _, record in read_lines(path)]


def read_lines(path: files.PathLike) -> list[tuple[str, Record]]:
    """Returns each record of a results file with its place, such as `Line 3 of runs.jsonl`."""
    records = []
    for number, line in enumerate(re.split(r"\r\n?|\n", _text(path)), 1):
        where = f"Line {number} of {path}"
        if not (line := line.strip(_PADDING)):
            continue
        try:
            record = json.loads(line)
        except (ValueError, RecursionError) as error:
            cause = re.sub(r"line 1 (column \d+).*", r"\1", str(error))
            raise ValueError(
                f"{where} is not the record of a run, which is one whole JSON object: {cause}. "
                f"It starts {line[:40]!r}"
            ) from error
        if not isinstance(record, dict) or "status" not in record:
            raise ValueError(
                f"{where} is not the record of a run, which is a JSON object with a `status`. "
                f"It starts {line[:40]!r}"
            )
        records.append((where, record))
    return records


def _text(path: files.PathLike) -> str:
    content = Path(path).read_bytes()
    encoding = json.detect_encoding(content)
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        number = content[: error.start].decode(encoding, "replace").count("\n") + 1
        raise ValueError(
            f"Line {number} of {path} is not UTF-8, UTF-16 or UTF-32 text: {error.reason}."
        ) from error


def append(path: files.PathLike, record: Record) -> None:
    """Adds a record atomically. Several processes may share the file."""
    line = json.dumps(record, allow_nan=False) + "\n"
    if files.is_stream(path):
        files.write_text(path, line)
        return
    path = Path(os.path.realpath(path))
    files.make_folder(path.parent)
    with files.lock(path):
        earlier = read(path) if path.exists() else []
        files.write_text(path, "".join(json.dumps(r) + "\n" for r in earlier) + line)


def score(model: Autoencoder, x: np.ndarray, samples: int = 1, subset: int | None = None) -> Record:
    """Returns the single-sample `nll` of all of `x`, in nats, with its parts.

    With more `samples`, importance weighting gives a tighter bound. The record then also has
    `gain`, which is how much lower that bound is, and the gain's standard error. Both are measured
    on `subset` random examples, or on all.
    """
    checks.integer("samples", samples)
    if subset is not None:
        checks.integer("subset", subset, 2)
    model.conform(x)
    if not model.compiled:
        model.compile()
    logs = model.evaluate(batches(x), verbose=0, return_dict=True)
    scores = {"nll": logs["rate"] + logs["reconstruction"], **logs}
    del scores["loss"]
    if samples > 1 and math.isfinite(scores["nll"]):
        chosen = np.random.default_rng(0).permutation(x)[:subset]
        # The single-sample figure is far noisier than the gain, so it is averaged over dithers.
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
    return (
        f"{names[0] if names else platform.processor()}, {engine.count_threads()} thread(s), "
        f"{engine.count_gpus()} GPU(s), {engine.version()}, "
        f"Keras {keras.__version__}, {keras.config.dtype_policy().name}"
    )
