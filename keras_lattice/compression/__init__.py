"""Real bytes: entropy coding with probabilities that every machine computes alike."""

from keras_lattice.compression._scales import scale_from_index, scale_from_log
from keras_lattice.compression.exact_network import reproducible
from keras_lattice.compression.lattice_coder import LatticeCoder
from keras_lattice_runtime._errors import FormatError
from keras_lattice_runtime._klt.container import Header, read_header

__all__ = [
    "FormatError",
    "Header",
    "LatticeCoder",
    "read_header",
    "reproducible",
    "scale_from_index",
    "scale_from_log",
]
