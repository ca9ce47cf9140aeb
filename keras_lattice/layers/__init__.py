"""The layers that put a lattice in a model."""

from keras_lattice.layers.compressed_embedding import CompressedEmbedding
from keras_lattice.layers.dithered_lattice import DitheredLattice
from keras_lattice.layers.fsq import FSQ
from keras_lattice.layers.gdn import GDN
from keras_lattice.layers.lattice_detokenizer import LatticeDetokenizer
from keras_lattice.layers.lattice_prior import LatticePrior
from keras_lattice.layers.lattice_quantizer import LatticeQuantizer
from keras_lattice.layers.lattice_tokenizer import LatticeTokenizer
from keras_lattice.layers.spherical_tokenizer import SphericalTokenizer
from keras_lattice.networks.gated_dense import GatedDense
from keras_lattice.networks.pixel_shuffle import PixelShuffle
from keras_lattice.networks.residual_block import ResidualBlock

__all__ = [
    "FSQ",
    "GDN",
    "CompressedEmbedding",
    "DitheredLattice",
    "GatedDense",
    "LatticeDetokenizer",
    "LatticePrior",
    "LatticeQuantizer",
    "LatticeTokenizer",
    "PixelShuffle",
    "ResidualBlock",
    "SphericalTokenizer",
]
