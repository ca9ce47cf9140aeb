"""Building blocks of the encoders, decoders and priors."""

from keras_lattice.networks.gated_dense import GatedDense
from keras_lattice.networks.pixel_shuffle import PixelShuffle
from keras_lattice.networks.residual_block import ResidualBlock

__all__ = ["GatedDense", "PixelShuffle", "ResidualBlock"]
