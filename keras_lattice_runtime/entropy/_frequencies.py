"""The tables, in the form in which the rANS coder reads them."""

from typing import NamedTuple

import numpy as np

from keras_lattice_runtime.entropy._tables import (
    BINS,
    ENTRIES,
    EVEN_STATE,
    ODD_STATE,
    SCALAR,
    TOTAL,
    odd_frequencies,
)

GROUPS_PER_BIN = 5
"""A bin's symbols are coded in groups: the scalar ones, and then those of each of four cosets."""
GROUPS = BINS * GROUPS_PER_BIN
SIGNED_ENTRIES = 2 * ENTRIES - 1
GUESS_BITS = 9
"""So many leading bits of the coder's slot lead to an entry at or just before the right one."""


class Frequencies(NamedTuple):
    """The distribution of each group's signed entries, from -129 to 129, and of the parities.

    Attributes:
        starts: `(groups, signed entries + 1)` uint32, the cumulative frequencies.
        guesses: `(groups, 2^GUESS_BITS)` uint16, the first entry in each share of the slots.
        odds: `(bins, 2)` uint32, the frequency of odd symbols in an even and in an odd state.
    """

    starts: np.ndarray
    guesses: np.ndarray
    odds: np.ndarray

    @classmethod
    def of(cls, frequencies: np.ndarray) -> "Frequencies":
        """Derives them from the stored frequencies."""
        signed = np.arange(1 - ENTRIES, ENTRIES)
        is_odd = signed % 2 == 1
        kinds = [SCALAR, EVEN_STATE, EVEN_STATE, ODD_STATE, ODD_STATE]
        allowed = [is_odd | ~is_odd, ~is_odd, is_odd, ~is_odd, is_odd]
        weights = frequencies[:, kinds][..., np.abs(signed)] * allowed
        starts = np.zeros((GROUPS, SIGNED_ENTRIES + 1), np.uint32)
        starts[:, 1:] = np.cumsum(apportion(weights), -1).reshape(GROUPS, -1)

        share = TOTAL >> GUESS_BITS
        shares_begun = np.diff((starts + (share - 1)) // share).ravel()
        guesses = np.tile(np.arange(SIGNED_ENTRIES, dtype=np.uint16), GROUPS).repeat(shares_begun)
        odds = np.array(odd_frequencies(frequencies)[:, EVEN_STATE:], np.uint32, order="C")
        return cls(starts, guesses.reshape(GROUPS, -1), odds)

    def fewest_bits(self) -> np.ndarray:
        """Returns for each bin a number of bits that any symbol in it must add to the bytes."""
        likeliest = np.diff(self.starts).reshape(BINS, -1).max(1) / TOTAL
        # A probability p costs over 1 - p bits. The margin covers the rounding within rANS.
        return np.asarray((1 - likeliest) / 4)


def apportion(weights: np.ndarray) -> np.ndarray:
    """Turns the last axis into positive whole numbers, in float64, that sum to 2^24."""
    # A cumulative sum has one order of addition, and so one result on every machine.
    total = np.cumsum(weights, -1, np.float64)[..., -1:]
    shares = np.floor(weights * ((TOTAL - weights.shape[-1] - 1) / total)) + 1
    largest = np.argmax(shares, -1, keepdims=True)
    remainder = TOTAL - shares.sum(-1, keepdims=True)
    np.put_along_axis(shares, largest, np.take_along_axis(shares, largest, -1) + remainder, -1)
    return np.asarray(shares)
