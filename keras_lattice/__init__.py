"""Discrete latent representations on lattices, for TensorFlow and Keras 3."""

from keras_lattice import backend, moved

backend.require_tensorflow()

from keras_lattice import compression, distributions, entropy, lattices, layers, models, photo
from keras_lattice.compression import FormatError, LatticeCoder
from keras_lattice.entropy import LatticeEntropyModel
from keras_lattice.lattices import Code, Lattice, ProductLattice, get_lattice
from keras_lattice.lattices.levels import suggest_levels
from keras_lattice.layers import DitheredLattice, LatticePrior, LatticeQuantizer, LatticeTokenizer
from keras_lattice.models import VQVAE, ConcreteVAE, GaussianVAE, LatticeVAE, likelihoods
from keras_lattice.photo import PhotoCodec
from keras_lattice_runtime import __version__ as __version__

moved.install()

__all__ = [
    "VQVAE",
    "Code",
    "ConcreteVAE",
    "DitheredLattice",
    "FormatError",
    "GaussianVAE",
    "Lattice",
    "LatticeCoder",
    "LatticeEntropyModel",
    "LatticePrior",
    "LatticeQuantizer",
    "LatticeTokenizer",
    "LatticeVAE",
    "PhotoCodec",
    "ProductLattice",
    "compression",
    "distributions",
    "entropy",
    "get_lattice",
    "lattices",
    "layers",
    "likelihoods",
    "models",
    "photo",
    "suggest_levels",
]
