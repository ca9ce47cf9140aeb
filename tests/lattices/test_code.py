import numpy as np
import pytest

import keras_lattice as kl
from tests.helpers import built, stripes


@pytest.fixture
def layer():
    return kl.DitheredLattice("E8", [0.5, 2.0])


@pytest.fixture
def codes(layer, rng):
    return [kl.Code(layer.encode(3 * rng.normal(size=(5, 16)), seed), seed) for seed in range(3)]


def test_group_axioms(codes):
    a, b, c = codes
    identity = a - a
    assert (a + b) + c == a + (b + c)
    assert a + b == b + a
    assert b + identity == b
    assert b + -b == identity
    assert a + b != a + c


def test_decoding_is_a_homomorphism(layer, codes):
    a, b, c = (layer.decode(code.coordinates, seed) for seed, code in enumerate(codes))
    combined = layer.decode(codes[0] - codes[1] + codes[2] + codes[2])
    np.testing.assert_allclose(combined, a - b + 2 * c, atol=1e-5)
    assert not layer.decode(codes[0] - codes[0]).numpy().any()


def test_equal_integers_under_other_dithers_differ(codes):
    assert kl.Code(codes[0].coordinates, seed=1) != codes[0]


def test_a_batch_of_one_broadcasts(layer, codes, rng):
    one = kl.Code(layer.encode(rng.normal(size=(1, 16)), 9, first_index=4), 9, first_index=4)
    expected = layer.decode(codes[0]) + layer.decode(one.coordinates, 9, first_index=4)
    np.testing.assert_allclose(layer.decode(codes[0] + one), expected, atol=1e-5)


def test_models_decode_codes():
    x = stripes(4)
    model = built(kl.LatticeVAE("D4", 8, width=8), x)
    a, b = (kl.Code(model.encode(x, seed), seed) for seed in (1, 2))
    np.testing.assert_allclose(model.decode(a + b - b), model.decode(a.coordinates, 1), atol=1e-6)


def test_mismatches_and_overflow_are_refused(codes):
    with pytest.raises(ValueError, match="batch of one"):
        codes[0] + kl.Code(np.zeros((2, 16), int))
    with pytest.raises(ValueError, match="integer codes"):
        kl.Code(np.zeros((2, 16)))
    large = kl.Code(np.full((1, 8), 2**30))
    with pytest.raises(ValueError, match=r"below 2\^31"):
        large + large
