"""The photo codec as a Keras model, which can be trained and exported."""

from keras_lattice.photo.codec import PhotoCodec
from keras_lattice_runtime.photo import Picture, SizeError, read, write

__all__ = ["PhotoCodec", "Picture", "SizeError", "read", "write"]
