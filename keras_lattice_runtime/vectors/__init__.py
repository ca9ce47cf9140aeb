"""A codec that stores vectors, such as embeddings, in a few bytes each, and searches them."""

from keras_lattice_runtime.vectors._codec import VectorCodec
from keras_lattice_runtime.vectors._index import VectorIndex
from keras_lattice_runtime.vectors._store import VectorStore

__all__ = ["VectorCodec", "VectorIndex", "VectorStore"]
