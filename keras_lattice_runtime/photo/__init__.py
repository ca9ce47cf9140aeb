"""A learned codec for photographs, and the reading and writing of picture files."""

from keras_lattice_runtime.photo._codec import PhotoCodec
from keras_lattice_runtime.photo._pictures import Picture, read, write
from keras_lattice_runtime.photo._quality import SizeError

__all__ = ["PhotoCodec", "Picture", "SizeError", "read", "write"]
