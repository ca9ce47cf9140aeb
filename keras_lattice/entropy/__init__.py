"""Quantisation and entropy coding of latents whose mean and scale are predicted."""

from keras_lattice.entropy.entropy_model import LatticeEntropyModel
from keras_lattice.entropy.passes import PassReader, PassWriter

__all__ = ["LatticeEntropyModel", "PassReader", "PassWriter"]
