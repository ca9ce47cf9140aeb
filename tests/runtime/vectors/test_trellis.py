import itertools

import numpy as np
import pytest

import keras_lattice_runtime as rt
from keras_lattice_runtime.vectors._rates import join, lay_out, shipped_patterns
from keras_lattice_runtime.vectors._window_trellis import WindowTrellis
from tests.common import GOLDEN

PATTERNS = {pattern.axes: pattern for pattern in shipped_patterns()}
EVERY_CODE = np.uint8([(0, 0, *pair) for pair in itertools.product(range(256), repeat=2)])
# How far the best scalar quantisers of a Gaussian are from the bound, in dB, by their bits (Max,
# 1960). The last is the Panter-Dite formula.
SCALAR_GAPS = {1: 1.62, 2: 2.74, 3: 3.44, 4: 3.86, 5: 4.08, 8: 4.35}


def errors_over_the_least(trellis, weights, rng):
    """Compares a search with all the strings of two bytes."""
    values, targets = trellis.read(EVERY_CODE), rng.normal(size=(40, len(weights)))
    codes = np.zeros((len(targets), 4), np.uint8)
    trellis.find_bits(targets, weights, codes)
    least = [(np.square(values - target) @ weights).min() for target in targets]
    return np.square(trellis.read(codes) - targets) @ weights / least


@pytest.mark.parametrize("bits", [(8, 8), (1,) * 16, (5, 4, 3, 2, 1, 1), (1, 7, 2, 6)])
def test_version_1_finds_the_best_of_all_strings(bits, rng):
    old = rt.VectorCodec.load(GOLDEN / "vectors_v1/codec.kvc")._model.trellis
    trellis = WindowTrellis(2, np.array(bits), old.memories, old.tables)
    ratios = errors_over_the_least(trellis, rng.uniform(0.2, 5, len(bits)), rng)
    np.testing.assert_allclose(ratios, 1, rtol=1e-3)


@pytest.mark.parametrize("axes", [[(2,)] * 4, [(8,), (4,), (2, 3)], [(3,), (0, 1, 1)]])
def test_a_ring_is_often_the_best_of_all_strings_and_seldom_far_from_it(axes, rng):
    trellis = join([PATTERNS[each] for each in axes], first=4)
    ratios = errors_over_the_least(trellis, rng.uniform(0.5, 2, 4)[trellis.stages], rng)
    assert ratios.min() > 0.999
    assert (ratios < 1.001).mean() > 0.3
    assert np.median(ratios) < 1.2


@pytest.mark.parametrize("axes", PATTERNS)
def test_each_pattern_has_its_stated_error_and_beats_any_scalar_quantiser(axes, rng):
    trellis, bits = join([PATTERNS[axes]] * (120 // len(axes))), 4 * len(axes) / sum(axes)
    targets, codes = rng.normal(size=(96, len(trellis.stages))), np.zeros((96, 60), np.uint8)
    trellis.find_bits(targets, np.ones(len(trellis.stages)), codes)
    error = np.square(trellis.read(codes) - targets).mean()
    scalar_gap = np.interp(bits, list(SCALAR_GAPS), list(SCALAR_GAPS.values()))
    assert 0 < 10 * np.log10(error * 4**bits) < scalar_gap - 0.6
    assert error == pytest.approx(PATTERNS[axes].errors.mean(), rel=0.1)


@pytest.mark.parametrize("length", [9, 10, 37, 128])
@pytest.mark.parametrize("fall", [0, 1, 3])
def test_every_half_byte_is_spent_and_stronger_axes_get_more(length, fall):
    importance = np.arange(1.0, 65) ** -fall
    trellis = lay_out(importance, importance, length % 2 + 4, length)
    assert (trellis.length, trellis.stages[-1]) == (length, length - 1)
    assert len(trellis.stages) <= 64
    assert trellis.errors[-1] < 1.3 * trellis.errors[0]
