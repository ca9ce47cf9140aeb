"""The search of the lattice E8, in tensor ops."""

import functools

from keras_lattice import _backend
from keras_lattice._backend import Tensor, ops
from keras_lattice.entropy.coset_code import CosetCode
from keras_lattice_runtime.entropy import _codes as codes
from keras_lattice_runtime.entropy._codes import WORDS as WORDS


class Hamming(codes.Hamming, CosetCode):
    """Tries each of the Hamming code's 16 words on each run of 8 values."""

    def best_path(self, costs: Tensor, present: Tensor) -> Tensor:
        parts = [ops.unstack(position) for position in ops.unstack(costs)]
        # The word's number rides in the low bits, so that ties go to the first.
        totals = (
            len(WORDS) * sum(parts[k][bit] for k, bit in enumerate(word)) + number
            for number, word in enumerate(WORDS.tolist())
        )
        best = functools.reduce(ops.minimum, totals) & (len(WORDS) - 1)
        return ops.take(_backend.constant(WORDS.T, "int32"), best, axis=1)

    def log_normalizer(self, odd_shares: Tensor) -> Tensor:
        if_odd = _backend.precise_matmul(ops.log(odd_shares), WORDS.T)
        if_even = _backend.precise_matmul(ops.log1p(-odd_shares), 1 - WORDS.T)
        return ops.log(ops.sum(ops.exp(if_odd + if_even), 1))
