"""Store embeddings in a few bytes each, and search them."""

from keras_lattice_cli.vectors import compare, compress, decompress, search

COMMANDS = (compress, search, decompress, compare)
