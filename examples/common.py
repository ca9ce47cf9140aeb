"""The flags that the experiment scripts share."""

import argparse
import sys
from pathlib import Path

import keras

from keras_lattice import checks, data


def parse(
    default_data: str,
    epochs: int,
    likelihood: str,
    seeds: int | None = None,
    bits: list[int] | None = None,
    kinds: list[str] | None = None,
) -> tuple[argparse.Namespace, data.Splits]:
    """Returns the command line's options, and the data that it names."""
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    add = parser.add_argument
    add("--data", default=default_data, help="a TFDS name, an .npz or a folder (%(default)s)")
    add("--epochs", type=int, default=epochs, help="(%(default)s)")
    add("--out", type=Path, default=Path("runs", Path(sys.argv[0]).stem), help="(%(default)s)")
    if seeds:
        add("--seeds", type=int, default=seeds, help="(%(default)s)")
    if bits:
        add("--bits", type=int, nargs="+", choices=bits, default=bits, help="a token (all)")
    if kinds:
        add("--kinds", nargs="+", choices=kinds, default=kinds, help="of bottleneck (all)")
    args = parser.parse_args()
    keras.utils.set_random_seed(0)
    try:
        checks.integer("--epochs", args.epochs)
        checks.integer("--seeds", getattr(args, "seeds", 1))
        return args, data.load(args.data, likelihood)
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")
