"""Loading data sets from files, from folders and from TensorFlow Datasets (TFDS)."""

from keras_lattice.data.downloads import SAMPLE, UnavailableError
from keras_lattice.data.splits import Splits, is_eight_bit, load, load_split, read_splits

__all__ = [
    "SAMPLE",
    "Splits",
    "UnavailableError",
    "is_eight_bit",
    "load",
    "load_split",
    "read_splits",
]
