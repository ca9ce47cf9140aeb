"""The check that Keras runs on TensorFlow."""

import os
import sys


def require_tensorflow() -> None:
    """Raises an `ImportError` that says what to do if Keras has another back end."""
    # Importing Keras fails obscurely if the back end asked for is not installed.
    name = None if "keras" in sys.modules else os.environ.get("KERAS_BACKEND")
    if name in (None, "", "tensorflow"):
        try:
            import keras
        except ModuleNotFoundError as error:
            name = error.name
            if name not in ("jax", "torch", "openvino"):
                raise
        else:
            name = keras.backend.backend()
    if name != "tensorflow":
        raise ImportError(
            f"keras_lattice needs Keras's TensorFlow back end, but Keras is set to {name!r}. "
            "Set the environment variable KERAS_BACKEND=tensorflow before Keras is imported."
        )
