"""Names of earlier releases, whose code is now in `_backend`."""

from keras_lattice._backend import in_xla as in_xla
from keras_lattice._backend.training import BuildsItself as BuildsItself
