"""The words of `SphericalTokenizer("Leech")`, listed as docs/formats/tokens.md describes them."""

import functools
import itertools
import operator

import numpy as np

GENERATORS = [0x0000FF, 0x001D1D, 0x002727, 0x004E4E, 0x008B74, 0x030339]
GENERATORS += [0x05054B, 0x09092E, 0x110C78, 0x210655, 0x410F12, 0x810A63]


def bits(numbers, count):
    return np.asarray(numbers)[..., None] >> np.arange(count) & 1


@functools.cache
def shortest_vectors():
    """All 196,560 in the order of their tokens, as integers with a squared length of 32."""
    choices = itertools.product(*((0, generator) for generator in GENERATORS))
    code = sorted(functools.reduce(operator.xor, choice) for choice in choices)
    pairs = sorted(2**i + 2**j for i, j in itertools.combinations(range(24), 2))
    octads = [word for word in code if word.bit_count() == 8]
    seven = bits(range(128), 7)
    signs = {4: bits(range(4), 2), 2: np.column_stack([seven, seven.sum(1) % 2])}
    rows = []
    for size, sets in ((4, pairs), (2, octads)):
        for channels in bits(sets, 24).astype(bool):
            rows.append(np.zeros((len(signs[size]), 24)))
            rows[-1][:, channels] = size * (1 - 2 * signs[size])
    rows += [(1 - 2 * word) * (1 - 4 * np.eye(24)) for word in bits(code, 24)]
    return np.concatenate(rows).astype(np.float32)
