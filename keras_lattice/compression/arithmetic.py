"""Has moved to the runtime. The table of old paths replaces this file once nothing imports it."""

import sys

from keras_lattice_runtime._klt import arithmetic

sys.modules[__name__] = arithmetic
