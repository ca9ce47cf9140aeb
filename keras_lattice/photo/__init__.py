"""A learned codec for photographs."""

from keras_lattice.photo.codec import PhotoCodec
from keras_lattice.photo.pictures import Picture, read, write
from keras_lattice.photo.quality import SizeError

__all__ = ["PhotoCodec", "Picture", "SizeError", "read", "write"]
