"""Quantisation and entropy coding of latents whose mean and scale are predicted."""

from keras_lattice.entropy.entropy_model import LatticeEntropyModel

__all__ = ["LatticeEntropyModel"]
