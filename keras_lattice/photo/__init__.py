"""A learned codec for photographs."""

from keras_lattice.photo.codec import PhotoCodec
from keras_lattice_runtime.photo._pictures import Picture, read, write
from keras_lattice_runtime.photo._quality import SizeError

__all__ = ["PhotoCodec", "Picture", "SizeError", "read", "write"]
