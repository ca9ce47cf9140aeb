"""The `keras-lattice` command, for programs that call it. It lives in `keras_lattice_cli`."""

import sys

from keras_lattice_cli import main

__all__ = ["main"]

if __name__ == "__main__":
    sys.exit(main())
