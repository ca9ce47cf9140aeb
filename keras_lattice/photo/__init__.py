"""The photo codec as a Keras model, which can be trained and exported."""

from keras_lattice._backend import support
from keras_lattice_runtime.photo import Picture, SizeError, read, write

__all__ = ["Picture", "SizeError", "read", "write"]

if support.is_tensorflow():
    from keras_lattice.photo.codec import PhotoCodec

    __all__ += ["PhotoCodec"]
else:
    # `keras_lattice_runtime.PhotoCodec` compresses and decompresses beside any back end.
    __getattr__ = support.refuse(__name__, ["PhotoCodec"])
