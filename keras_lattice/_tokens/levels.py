"""Levels for a vocabulary of a given size."""

import math

import numpy as np

from keras_lattice import checks

_PRIMES = (7, 5, 3, 2)


def suggest_levels(vocabulary_size: int) -> tuple[int, ...]:
    """Returns `levels` for `LatticeTokenizer`, of two to three bits an axis, the largest first.

    Their product is `vocabulary_size`, or if that has a prime factor above 7, the nearest number
    below it that has none.

    Example:
        >>> kl.suggest_levels(65_536)
        (8, 8, 4, 4, 4, 4, 2, 2)
    """
    limit = checks.integer("vocabulary_size", vocabulary_size, 2, 2**63)
    products = [1]
    for prime in _PRIMES:
        powers = [prime**k for k in range(limit.bit_length())]
        products = [p * power for p in products for power in powers if p * power <= limit]
    rest = max(products)
    bits = math.log2(rest)
    # From 16 bits there are enough axes for E8 and its relatives, which need eight.
    axes, tilt = (int(bits / 2), 1.0) if rest >= 2**16 else (int(bits / 2.4 + 0.7), 0.55)
    levels, wanted = [1] * axes, bits / axes + np.linspace(tilt, -tilt, axes)
    for prime in _PRIMES:
        while rest % prime == 0:
            levels[int(np.argmax(np.round(wanted - np.log2(levels), 9)))] *= prime
            rest //= prime
    return tuple(sorted((level for level in levels if level > 1), reverse=True))
