"""Going on with a `fit` that was stopped."""

from collections.abc import Mapping
from typing import Any

import keras
import numpy as np

from keras_lattice._backend import training as engine
from keras_lattice.models._checkpoints import Checkpoint
from keras_lattice_runtime import _files as files


class Resume(keras.callbacks.Callback):
    """Writes a checkpoint after each epoch, and starts from the one that it finds.

    Put it last among the callbacks, so that it saves what the others have done in an epoch.

    Args:
        folder: Where the checkpoint is kept.
        run: Describes the run, as a text or as settings by name. A checkpoint with another
            description is refused with a `FileExistsError`, and so is a damaged one.
        overwrite: Whether to start afresh instead of refusing.

    Attributes:
        history: The logs of every epoch, including those before an interruption.
        extras: Arrays that another callback wants saved. It changes the list in place.
    """

    def __init__(
        self, folder: files.PathLike, run: str | Mapping[str, Any], overwrite: bool | None = None
    ) -> None:
        super().__init__()
        self._checkpoint = Checkpoint(
            folder, {"run": run} if isinstance(run, str) else run, overwrite
        )
        self._is_restored = False
        self.history: dict[str, list[float]] = self._checkpoint.progress.get("history", {})
        self.extras: list[np.ndarray] = self._checkpoint.extras

    def restore(self, model: keras.Model, epochs: int) -> int:
        """Loads the checkpoint, and returns the `initial_epoch` of a `fit` of that many epochs."""
        self._checkpoint.restore(model)
        self._is_restored, progress = True, self._checkpoint.progress
        # A model that was given no seed draws a new one in each process.
        if progress.get("seed") is not None:
            model.seed = progress["seed"]
        return epochs if progress.get("has_stopped") else int(progress.get("epochs", 0))

    def on_train_begin(self, logs: Any = None) -> None:
        if not self._is_restored:
            engine.start_fit_at(self.model, self.restore(self.model, self.params["epochs"]))

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        for name, value in (logs or {}).items():
            self.history.setdefault(name, []).append(float(value))
        progress = {
            "epochs": epoch + 1,
            "has_stopped": bool(self.model.stop_training),
            "seed": getattr(self.model, "seed", None),
            "history": self.history,
        }
        self._checkpoint.save(self.model, progress, self.extras)
