"""The geometry of lattices: nearest points, coordinates and dither. There are no layers here."""

from keras_lattice.lattices.base import INVALID_CODE, Lattice
from keras_lattice.lattices.code import Code
from keras_lattice.lattices.noise import NoiseKey
from keras_lattice.lattices.product import ProductLattice
from keras_lattice.lattices.registry import get_lattice

__all__ = ["INVALID_CODE", "Code", "Lattice", "NoiseKey", "ProductLattice", "get_lattice"]
