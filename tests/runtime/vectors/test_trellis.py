import itertools

import numpy as np
import pytest

from keras_lattice_runtime.vectors._fitting import shipped_tables
from keras_lattice_runtime.vectors._trellis import TABLE_UNIT, Trellis

# The squared errors of the best scalar quantisers of a Gaussian (Max, 1960), and at high rates
# the Panter-Dite formula.
SCALAR_ERRORS = [0.3634, 0.1175, 0.03454, 0.009497, 0.002499, *(2.72 / 4**k for k in (6, 7, 8))]


def lay_out(bits, header):
    memories, tables, _ = shipped_tables()
    return Trellis.lay_out(np.array(bits), memories, tables * TABLE_UNIT, header)


@pytest.mark.parametrize("bits", [(8, 8), (1,) * 16, (5, 4, 3, 2, 1, 1), (1, 7, 2, 6)])
def test_the_search_finds_the_best_of_all_strings(bits, rng):
    trellis = lay_out(bits, header=2)
    every = np.uint8([(0, 0, *pair) for pair in itertools.product(range(256), repeat=2)])
    values = trellis.read(every)
    targets, weights = rng.normal(size=(19, len(bits))), rng.uniform(0.2, 5, len(bits))
    codes = np.zeros((19, 4), np.uint8)
    trellis.find_bits(targets, weights, codes)
    least = [(np.square(values - target) @ weights).min() for target in targets]
    costs = np.square(trellis.read(codes) - targets) @ weights
    np.testing.assert_allclose(costs, least, rtol=1e-3)


@pytest.mark.parametrize("bits", range(1, 9))
def test_each_table_has_its_stated_error_and_beats_any_scalar_quantiser(bits, rng):
    trellis, targets = lay_out([bits] * 256, header=0), rng.normal(size=(96, 256))
    codes = np.zeros((96, 32 * bits), np.uint8)
    trellis.find_bits(targets, np.ones(256), codes)
    error = np.square(trellis.read(codes) - targets).mean()
    assert 4.0**-bits < error < 0.8 * SCALAR_ERRORS[bits - 1]
    assert error == pytest.approx(shipped_tables().distortions[bits - 1], rel=0.15)
