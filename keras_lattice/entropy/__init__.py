"""The layer that quantises and codes latents whose mean and scale are predicted.

Its bytes come from `keras_lattice_runtime.entropy`. This package holds what must be tensor ops:
the training rate, and a search that runs inside a traced graph.
"""

from keras_lattice.entropy.entropy_model import LatticeEntropyModel
from keras_lattice_runtime.entropy import PassReader, PassWriter

__all__ = ["LatticeEntropyModel", "PassReader", "PassWriter"]
