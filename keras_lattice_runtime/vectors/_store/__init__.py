"""Vectors with ids and metadata in one SQLite file. `docs/formats/store.md` specifies it."""

from keras_lattice_runtime.vectors._store.inspection import describe, is_store
from keras_lattice_runtime.vectors._store.store import Hit, Record, VectorStore, open_existing

__all__ = ["Hit", "Record", "VectorStore", "describe", "is_store", "open_existing"]
