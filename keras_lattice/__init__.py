"""Discrete representations on lattices, for Keras 3 on TensorFlow, JAX and PyTorch."""

from keras_lattice import backend, moved

backend.require_supported()

from keras_lattice import compression, distributions, entropy, lattices, layers, models, photo
from keras_lattice._tokens.levels import suggest_levels
from keras_lattice.compression import FormatError, LatticeCoder
from keras_lattice.entropy import LatticeEntropyModel
from keras_lattice.lattices import Code, Lattice, ProductLattice, get_lattice
from keras_lattice.layers import (
    FSQ,
    GDN,
    CompressedEmbedding,
    DitheredLattice,
    LatticePrior,
    LatticeQuantizer,
    LatticeTokenizer,
    SphericalTokenizer,
)
from keras_lattice.models import VQVAE, ConcreteVAE, GaussianVAE, LatticeVAE, likelihoods
from keras_lattice.networks.base import serializable as _register
from keras_lattice_runtime import EntropyCoder, VectorCodec, VectorIndex
from keras_lattice_runtime import __version__ as __version__

__all__ = [
    "FSQ",
    "GDN",
    "VQVAE",
    "Code",
    "CompressedEmbedding",
    "ConcreteVAE",
    "DitheredLattice",
    "EntropyCoder",
    "FormatError",
    "GaussianVAE",
    "Lattice",
    "LatticeCoder",
    "LatticeEntropyModel",
    "LatticePrior",
    "LatticeQuantizer",
    "LatticeTokenizer",
    "LatticeVAE",
    "ProductLattice",
    "SphericalTokenizer",
    "VectorCodec",
    "VectorIndex",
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

if backend.is_tensorflow():
    from keras_lattice.photo import PhotoCodec

    __all__ += ["PhotoCodec"]
else:
    __getattr__ = backend.refuse(__name__, ["PhotoCodec"])
    _register(backend.refuse_loading("PhotoCodec"))

moved.install()
