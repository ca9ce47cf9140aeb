"""The one private method of Keras that the library overrides."""

from typing import Any

import keras
import tensorflow as tf

from keras_lattice._backend import in_xla as in_xla


class BuildsItself(keras.Model):
    """A model that is already built when Keras's `fit` or `evaluate` starts.

    Under a distribution strategy, Keras averages the first batch across the replicas, only to
    learn its shape. That fails for boolean data, for a short batch and across machines, and no
    public setting turns it off. This model needs no shape, so it builds only its optimiser.
    """

    def _maybe_symbolic_build(self, iterator: Any = None, data_batch: Any = None) -> None:
        if self.built and self.optimizer and not self.optimizer.built:
            with self.distribute_strategy.scope():
                if tf.distribute.has_strategy():
                    self.optimizer.build(self.trainable_variables)
