"""Discrete latent representations on lattices, for TensorFlow and Keras 3."""

from keras_lattice import backend

backend.require_tensorflow()

from keras_lattice import distributions, lattices, layers, models
from keras_lattice.lattices import Lattice, ProductLattice, get_lattice
from keras_lattice.layers import DitheredLattice, LatticePrior, LatticeQuantizer
from keras_lattice.models import VQVAE, ConcreteVAE, GaussianVAE, LatticeVAE, likelihoods

__version__ = "0.1.0"

__all__ = [
    "VQVAE",
    "ConcreteVAE",
    "DitheredLattice",
    "GaussianVAE",
    "Lattice",
    "LatticePrior",
    "LatticeQuantizer",
    "LatticeVAE",
    "ProductLattice",
    "distributions",
    "get_lattice",
    "lattices",
    "layers",
    "likelihoods",
    "models",
]
