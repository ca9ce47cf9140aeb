import pickle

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


def test_a_pickle_of_the_first_release_keeps_its_dithers():
    ones = np.ones((3, 8), np.int64)
    old = kl.Code.__new__(kl.Code)
    vars(old).update(_coordinates=ones, _dithers={(4, 10, 3): 2, (7, 5, 1): -1})
    expected = 2 * kl.Code(ones, 4, 10) - kl.Code(ones[:1], 7, 5)
    assert pickle.loads(pickle.dumps(old)) == expected
    assert pickle.loads(pickle.dumps(expected)) == expected
    vars(old).update(_coordinates=0 * ones, _dithers={})
    assert pickle.loads(pickle.dumps(old)) == expected - expected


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


def test_multiples_and_sums_are_repeated_addition(layer, codes):
    a, b, c = codes
    assert 3 * a == a * 3 == np.int64(3) * a == a + a + a
    assert -2 * (a + b) == -a - a - b - b
    assert 0 * a == b - b
    assert sum(codes) == a + b + c
    np.testing.assert_allclose(layer.decode(7 * a), 7 * layer.decode(a), atol=1e-4)


@pytest.mark.parametrize(
    "rows", [3, -1, slice(2, 4), slice(None, None, -2), [4, 0, 0], [], np.arange(5) > 1]
)
def test_rows_keep_their_dithers(layer, codes, rows):
    code = codes[0] - 2 * codes[1] + codes[2][1]
    expected = layer.decode(code).numpy()[rows].reshape(-1, 16)
    assert len(code[rows]) == len(expected)
    np.testing.assert_array_equal(layer.decode(code[rows]), expected)


def test_equal_rows_are_equal_however_they_were_made(layer, codes):
    a = codes[1]
    assert a[2:4] == kl.Code(a.coordinates[2:4], 1, first_index=2)
    assert (a - a[2])[2] == 0 * a[0]
    assert sum(a) - a[0] == sum(a[1:])
    np.testing.assert_allclose(layer.decode(sum(a))[0], np.sum(layer.decode(a), 0), atol=1e-5)


def test_a_model_takes_a_seed_for_each_row():
    x, ids = stripes(3), np.array([17, 4, 2**62])
    model = built(kl.LatticeVAE("D4", 8, width=8), x)
    codes = model.encode(x, seed=ids)
    code = kl.Code(codes, seed=ids)
    np.testing.assert_allclose(model.decode(code), model.decode(codes, seed=ids), atol=1e-6)
    assert code[1] == kl.Code(codes[1:2], seed=4)


@pytest.mark.parametrize(
    ("error", "message", "act"),
    [
        (TypeError, "unsupported", lambda code: code * 0.5),
        (TypeError, "unsupported", lambda code: 1 + code),
        (IndexError, "out of range", lambda code: code[5]),
        (ValueError, "first axis", lambda code: code[0, 1]),
        (ValueError, "`factor`", lambda code: 2**64 * code),
        (ValueError, "multiple", lambda code: 2**30 * kl.Code(0 * code.coordinates) * 2),
        (ValueError, r"seed\.shape", lambda code: kl.Code(code.coordinates, [1, 2])),
        (ValueError, "`seed`", lambda code: kl.Code(code.coordinates, [1, 2, 3, 4, -5])),
        (ValueError, "`seed`", lambda code: kl.Code(code.coordinates, np.ones(5))),
    ],
)
def test_what_is_not_in_the_group_is_refused(codes, error, message, act):
    with pytest.raises(error, match=message):
        act(codes[0])
