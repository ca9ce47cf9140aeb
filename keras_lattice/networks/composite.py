"""The released name of `BaseLayer`."""

from keras_lattice.networks.base import BaseLayer

Composite = BaseLayer
