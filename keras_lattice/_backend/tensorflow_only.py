"""TensorFlow, for the modules that work on no other back end. There, importing this raises."""

from keras_lattice._backend import support

support.require_tensorflow()

import tensorflow as tf
import tensorflow_probability as tfp

__all__ = ["tf", "tfp"]
