"""Discrete representations on lattices, for Keras 3 on TensorFlow, JAX and PyTorch."""

# This comes first, since it explains a missing Keras or a back end that we do not support.
from keras_lattice._backend import support

# isort: split
from keras_lattice import compression, distributions, entropy, lattices, layers, models, photo
from keras_lattice._base.layer import serializable as _register
from keras_lattice._legacy import paths as _old_paths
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

if support.is_tensorflow():
    from keras_lattice.photo import PhotoCodec

    __all__ += ["PhotoCodec"]
else:
    __getattr__ = support.refuse(__name__, ["PhotoCodec"])
    _register(support.refuse_loading("PhotoCodec"))

_old_paths.install()
