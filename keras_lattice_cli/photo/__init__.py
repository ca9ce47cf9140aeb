"""Compress photographs with the pretrained codec, compare it, or train your own."""

from keras_lattice_cli.photo import compare, decode, encode, train

COMMANDS = (encode, decode, compare, train)
