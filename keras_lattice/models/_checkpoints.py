"""The checkpoint from which an interrupted training run goes on."""

import contextlib
import hashlib
import json
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import keras
import numpy as np

from keras_lattice._backend import training
from keras_lattice_runtime import _files as files
from keras_lattice_runtime import _readers as readers

# Everything is in one file, so that one atomic write keeps all of it in step.
FILE_NAME = "keras_lattice_checkpoint.npz"
# Release 0.1.0 left these. It recorded neither the data nor the state of the random numbers.
_OLD_FILES = ("codec.keras", "latest.weights.h5")


class Checkpoint:
    """A model's variables, its optimiser's, and a record of how far the run has come.

    Args:
        folder: Where the checkpoint is, or will be. Other files there are never touched.
        run: The settings that decide the run's result, as JSON values, with a `digest` of its data.
        overwrite: What to do about a checkpoint that is damaged or of another run. `True` starts
            afresh. `False` raises and suggests the command's `--overwrite`, and `None` just raises.

    Attributes:
        progress: What was last given to `save`. It is empty if the run starts afresh.
        extras: The further arrays that were last given to `save`.

    Raises:
        FileExistsError: If `folder` holds a checkpoint that this run cannot go on from.
    """

    def __init__(
        self, folder: files.PathLike, run: Mapping[str, Any], overwrite: bool | None = None
    ) -> None:
        self._path = Path(folder, FILE_NAME)
        self._run = json.loads(json.dumps(dict(run), default=str))
        self._values: list[np.ndarray] = []
        self.progress: dict[str, Any] = {}
        self.extras: list[np.ndarray] = []
        if not self._path.exists():
            refuse_old_checkpoint(Path(folder), overwrite)
        elif (problem := self._read()) and not overwrite:
            raise _refusal(self._path, problem, overwrite)
        # A folder that cannot be made should stop the run now, and not after its first epoch.
        files.make_folder(Path(folder))

    def restore(self, model: keras.Model) -> None:
        """Gives a compiled model the saved values, if there are any."""
        if not self._values:
            return
        training.build_optimizer(model)
        variables = _variables(model)
        if [tuple(v.shape) for v in variables] != [value.shape for value in self._values]:
            raise _refusal(self._path, "holds the weights of another model or optimiser.", None)
        for variable, value in zip(variables, self._values, strict=True):
            variable.assign(value)
        self._values = []

    def save(
        self, model: keras.Model, progress: Mapping[str, Any], extras: Sequence[np.ndarray] = ()
    ) -> None:
        """Replaces the checkpoint atomically. `progress` holds JSON values."""
        values = [_storable(variable.numpy()) for variable in _variables(model)]
        record = json.dumps({"run": self._run, "progress": progress, "variables": len(values)})
        with files.atomic(self._path) as scratch, scratch.open("wb") as file:
            np.savez(
                file, np.frombuffer(record.encode(), np.uint8), *values, *map(_storable, extras)
            )
        self.progress, self.extras = dict(progress), list(extras)

    def _read(self) -> str | None:
        """Loads the checkpoint, or else returns what is wrong with it."""
        try:
            with readers.reporting_damage(self._path), zipfile.ZipFile(self._path) as archive:
                if archive.testzip():
                    raise ValueError("it fails its checksum")
                first, *arrays = map(
                    np.lib.format.read_array, map(archive.open, archive.namelist())
                )
                record = json.loads(first.tobytes())
                stored, progress, count = (record[key] for key in ("run", "progress", "variables"))
        except (ValueError, KeyError):
            return "is damaged."
        differences = [
            f"{name} is {stored.get(name)!r} there and {self._run.get(name)!r} here"
            for name in sorted({*stored, *self._run})
            if stored.get(name) != self._run.get(name)
        ]
        if differences:
            listed = "; ".join(differences)
            return f"is of a run with other settings or data: {listed}. Repeat those to resume it."
        self.progress, self._values, self.extras = progress, arrays[:count], arrays[count:]
        return None


def remove(folder: files.PathLike) -> None:
    """Deletes a finished run's checkpoint, and its folder if nothing else is in it."""
    Path(folder, FILE_NAME).unlink(missing_ok=True)
    with contextlib.suppress(OSError):
        Path(folder).rmdir()


def refuse_old_checkpoint(folder: Path, overwrite: bool | None) -> None:
    """Raises if an earlier release left a run in `folder`, unless `overwrite` is set."""
    for path in (folder / name for name in _OLD_FILES):
        if path.exists() and not overwrite:
            problem = (
                "is from an earlier release, which did not record enough to resume the same run. "
                "Finish the run with that release."
            )
            raise _refusal(path, problem, overwrite)


def digest(arrays: Iterable[np.ndarray]) -> str:
    """Returns a short text that changes with any value, shape or type among the arrays."""
    hashed = hashlib.sha256()
    for array in arrays:
        hashed.update(f"{array.dtype}{array.shape}".encode())
        hashed.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return hashed.hexdigest()[:16]


def _variables(model: keras.Model) -> list[keras.Variable]:
    # Unlike `weights`, which is all that Keras saves, `variables` has the random generators' state.
    return [*model.variables, *model.optimizer.variables]


def _storable(value: Any) -> np.ndarray:
    """Widens bfloat16, which NumPy's files cannot hold."""
    array = np.asarray(value)
    return array if array.dtype.kind in "biuf" else array.astype(np.float32)


def _refusal(path: Path, problem: str, overwrite: bool | None) -> FileExistsError:
    flag = "" if overwrite is None else " or pass --overwrite"
    return FileExistsError(f"The `checkpoint` {path} {problem} To start afresh, delete it{flag}.")
