"""Distributions as the integers that constriction codes with."""

import constriction
import numpy as np

from keras_lattice.entropy.tables import TOTAL

CATEGORICAL = constriction.stream.model.Categorical(perfect=False)


def apportion(weights: np.ndarray) -> np.ndarray:
    """Turns the last axis into positive whole numbers, in float64, that sum to 2^24."""
    # A cumulative sum has one order of addition, and so one result on every machine.
    total = np.cumsum(weights, -1, np.float64)[..., -1:]
    shares = np.floor(weights * ((TOTAL - weights.shape[-1] - 1) / total)) + 1
    largest = np.argmax(shares, -1, keepdims=True)
    remainder = TOTAL - shares.sum(-1, keepdims=True)
    np.put_along_axis(shares, largest, np.take_along_axis(shares, largest, -1) + remainder, -1)
    return np.asarray(shares)


def as_table(frequencies: np.ndarray) -> np.ndarray:
    """Returns what makes constriction use exactly these: it adds 1 to each entry."""
    return frequencies - 1.0
