"""The only private names of Keras and TensorFlow in use. Neither has a public equivalent."""

from typing import Any

import tensorflow as tf


def in_xla() -> bool:
    """Tells whether ops are being traced for XLA."""
    return tf.__internal__.get_enclosing_xla_context() is not None


class BuildsItself:
    """For a model that is built before Keras's `fit` or `evaluate` starts.

    Under a strategy Keras would average a batch across the replicas, only to learn its shape.
    That fails for integer data, for a short batch and across workers.
    """

    def _maybe_symbolic_build(self, iterator: Any = None, data_batch: Any = None) -> None:
        pass

    def make_train_function(self: Any, force: bool = False) -> Any:
        # The step that is skipped above would have built the optimiser.
        if self.built and not self.optimizer.built:
            with self.distribute_strategy.scope():
                self.optimizer.build(self.trainable_variables)
        return super().make_train_function(force)  # type: ignore[misc]
