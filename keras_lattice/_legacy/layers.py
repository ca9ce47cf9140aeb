"""The base classes that `BaseLayer` replaced."""

from keras_lattice._base.layer import BaseLayer

Composite = BaseLayer


class FullPrecisionLayer(BaseLayer):
    """A layer that computes in float32 under a half-precision policy."""

    _keeps_precision = True
