"""Conversion of the parameters of distributions."""

from typing import Any

from keras_lattice._backend.tensorflow_only import tf, tfp


def common_float_dtype(*values: Any) -> tf.DType:
    """Returns float64 if any array or tensor has it, and float32 otherwise."""
    dtypes = [tf.as_dtype(value.dtype) for value in values if hasattr(value, "dtype")]
    return tf.float64 if tf.float64 in dtypes else tf.float32


def as_parameter(value: Any, dtype: tf.DType) -> Any:
    """Converts to `dtype`. Variables stay variables, so that later updates are seen."""
    if isinstance(value, (tf.Variable, tfp.util.DeferredTensor)) and value.dtype == dtype:
        return value
    return tf.cast(tf.convert_to_tensor(value, dtype_hint=dtype), dtype)
