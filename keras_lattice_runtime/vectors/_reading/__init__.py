"""Vectors from the files that people keep them in. Nothing is ever unpickled.

One rule holds for every format. A file is first split into records, and then each record gives
exactly one vector, or an error that names its place: to skip one would renumber the rest. Where two
readings fit a file, it is refused, and the error names the flag that settles it.
"""

from keras_lattice_runtime.vectors._reading._contents import Contents, Options
from keras_lattice_runtime.vectors._reading._fields import labels_of
from keras_lattice_runtime.vectors._reading._formats import read_files

__all__ = ["Contents", "Options", "labels_of", "read_files"]
