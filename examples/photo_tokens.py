"""Spherical Leech tokens beside BSQ, FSQ and `levels`, at about 17.6 bits, on photographs.

Give it a folder of photographs with `--data`. The autoencoder is that of `fashion_tokens.py`.
"""

from typing import Any

from common import parse
from fashion_tokens import compare, patches

from keras_lattice import data

# Two settings for each kind, to choose from on validation data: the levels, or the words' radius.
# The second radius gives each channel about unit variance.
KINDS: dict[str, list[Any]] = {
    "levels": [(8, 8, 8, 8, 7, 7), (12, 8, 8, 4, 4, 4, 2, 2)],
    "FSQ": [(8, 8, 8, 8, 7, 7), (12, 8, 8, 4, 4, 4, 4)],
    "BSQ": [1, 4.2],
    "Leech": [1, 4.9],
}


def main() -> None:
    args, splits = parse("photographs", epochs=1, likelihood="gaussian", seeds=3)
    # A share of the patches keeps the sixteen runs to about a quarter of an hour on one core.
    shares = patches(splits.train)[::2], patches(splits.validation)[::4], patches(splits.test)[::4]
    compare(KINDS, 18, data.Splits(splits.name, *shares), args.epochs, args.seeds, args.out)


if __name__ == "__main__":
    main()
