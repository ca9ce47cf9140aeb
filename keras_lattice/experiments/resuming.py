"""Going on with a training run that was stopped."""

import json
from pathlib import Path
from typing import Any

import keras

from keras_lattice_runtime import _files as files


class Resume(keras.callbacks.BackupAndRestore):
    """Keeps the weights, the optimiser and the history in `folder`, and starts from what is there.

    Args:
        folder: It is written after each epoch.
        run: Describes the run. A folder with another description is refused.

    Attributes:
        history: The logs of every epoch, those of earlier starts too.
    """

    def __init__(self, folder: files.PathLike, run: str) -> None:
        super().__init__(str(folder), double_checkpoint=True, delete_checkpoint=False)
        self._path, self._run = Path(folder, "run.json"), run
        stored = json.loads(self._path.read_text("utf-8")) if self._path.exists() else {}
        if stored.get("run", run) != run:
            raise FileExistsError(
                f"`checkpoint` {folder} holds another run; delete it or use a new folder. "
                f"It holds: {stored['run']}. Received: {run}"
            )
        self.history: dict[str, list[float]] = stored.get("history", {})

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        # The history goes first: an epoch whose weights were not saved is run and logged again.
        self.history = {
            name: [*self.history.get(name, [])[:epoch], float(value)]
            for name, value in logs.items()
        }
        self._path.parent.mkdir(parents=True, exist_ok=True)
        files.write_text(self._path, json.dumps({"run": self._run, "history": self.history}))
        super().on_epoch_end(epoch, logs)
