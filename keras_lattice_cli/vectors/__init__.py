"""Store embeddings in a few bytes each, and search them."""

from keras_lattice_cli.vectors import add, compare, compress, decompress, search

COMMANDS = (compress, add, search, decompress, compare)
