"""Quantisation and entropy coding of values whose mean and scale are known."""

from keras_lattice_runtime.entropy._coder import EntropyCoder
from keras_lattice_runtime.entropy._passes import PassReader, PassWriter

__all__ = ["EntropyCoder", "PassReader", "PassWriter"]
