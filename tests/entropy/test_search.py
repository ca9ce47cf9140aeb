"""The search against brute force, and the code lengths against the laws of probability."""

import itertools

import numpy as np
import pytest
import tensorflow as tf

import keras_lattice as kl
from keras_lattice.entropy.hamming import WORDS
from keras_lattice.entropy.quantizer import Quantizer, Symbols, get_code
from keras_lattice.entropy.tables import TOTAL, bin_scales, classify, default_tables
from keras_lattice.entropy.trellis import PARITY_CHECKS
from tests.entropy import reference

SYMBOLS = np.arange(-40, 41)


def quantizer(name, states=0):
    code = get_code(name, states)
    return Quantizer(code, default_tables(code.name, "normal"))


def paths(name, states, length):
    """Yields every allowed sequence of `(kind, parity)`."""
    for bits in itertools.product((0, 1), repeat=length):
        if name == "E8" and list(bits) in WORDS.tolist():
            yield [(1, bit) for bit in bits]
        elif name == "Z":
            yield [(0, bit) for bit in bits]
        elif name == "trellis":
            (h0, h1), state, path = PARITY_CHECKS[states], 0, []
            for bit in bits:
                path.append((1 + state % 2, bit))
                state = (state ^ (state & 1) * h0 ^ bit * h1) >> 1
            yield path


def costs(tables, y, bin_):
    """The squared error plus a sixth of the nats of each of `SYMBOLS`, for each kind."""
    m, frequencies = np.abs(SYMBOLS), tables.frequencies[bin_]
    points = (
        tables.half_steps[bin_][:, None] * (2 * m - [[0], [0], [1]]) + tables.offsets[bin_][:, m]
    )
    floored = np.maximum(frequencies, frequencies.max(1, keepdims=True) * np.exp(-6))
    return np.square(y - np.sign(SYMBOLS) * points / 256) - np.log(floored[:, m] / TOTAL) / 6


@pytest.mark.parametrize(
    ("name", "states", "length"),
    [("Z", 0, 3), ("E8", 0, 8), ("trellis", 4, 7), ("trellis", 32, 10), ("trellis", 256, 11)],
)
def test_the_search_equals_brute_force(name, states, length, rng):
    q = quantizer(name, states)
    scales = np.exp(rng.uniform(np.log(0.1 if name == "Z" else 0.45), np.log(3), (12, length)))
    y = np.round(256 * scales * rng.standard_t(4, scales.shape).clip(-6, 6)) / 256
    plan = q.plan(tf.constant(scales, tf.float32), np.ones(y.shape, bool))
    symbols = q.quantize(tf.constant(y, tf.float32), plan)
    allowed = np.array(list(paths(name, states, length)))
    for row, bins, found, kinds in zip(
        y, plan.bins.numpy(), *map(np.asarray, symbols), strict=True
    ):
        each = np.array([costs(q.tables, *pair) for pair in zip(row, bins, strict=True)])
        best = np.stack([each[..., bit == SYMBOLS % 2].min(-1) for bit in (0, 1)], -1)
        lowest = best[np.arange(length), allowed[..., 0], allowed[..., 1]].sum(1).min()
        assert np.stack([kinds, found % 2], 1).tolist() in allowed.tolist()
        assert each[np.arange(length), kinds, found + 40].sum() == pytest.approx(lowest, abs=2e-4)


@pytest.mark.parametrize(("name", "states", "length"), [("E8", 0, 8), ("trellis", 8, 6)])
def test_the_probabilities_of_all_sequences_sum_to_one(name, states, length, rng):
    q, allowed = quantizer(name, states), np.array(list(paths(name, states, length)))
    scales = np.tile(rng.uniform(0.45, 2, length), (len(allowed), 1))
    plan = q.plan(tf.constant(scales, tf.float32), np.ones(scales.shape, bool))
    kinds, bits = (tf.constant(allowed[..., i], tf.int32) for i in range(2))
    # One sequence of each path, times the mass of its symbols' cosets over their own.
    rows = q.tables.frequencies[plan.bins, kinds] * np.minimum(np.arange(130) + 1, 2)
    in_coset = np.where(bits, rows[..., 1::2].sum(-1), rows[..., ::2].sum(-1))
    own = q.tables.frequencies[plan.bins, kinds, bits]
    masses = np.exp(-np.sum(q.nats(Symbols(bits, kinds), plan), 1)) * np.prod(in_coset / own, 1)
    assert masses.sum() == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("scale", [0.0, 1.0, 19.0, 300.0])
def test_a_scalar_table_with_its_escapes_and_raw_bits_sums_to_at_most_one(scale):
    q, symbols = quantizer("Z"), tf.range(-60_000, 60_000)[None]
    plan = q.plan(tf.fill(symbols.shape, scale), np.ones(symbols.shape, bool))
    assert 0.999 < np.exp(-q.nats(Symbols(symbols, 0 * symbols), plan)).sum() <= 1


def test_the_hamming_words_make_e8():
    assert np.bincount(WORDS.sum(1)).tolist() == [1, 0, 0, 0, 14, 0, 0, 0, 1]
    points = np.indices([5] * 8, np.int8).reshape(8, -1).T - 2
    shortest = points[np.square(points).sum(1) == 4]
    kissing = sum(parities in WORDS.tolist() for parities in (shortest % 2).tolist())
    assert kissing == kl.get_lattice("E8").theta(3)[2]


def test_scales_go_to_the_nearest_bin(rng):
    scales = np.float32([0, 1, 20, 1e5, 3e38, *np.exp(rng.uniform(-3, 12, 300))])
    bins, shifts = map(np.asarray, classify(tf.constant(scales)))
    assert list(zip(bins, shifts, strict=True)) == list(map(reference.classify, scales.tolist()))
    ratios = bin_scales()[bins] * 2.0**shifts / np.clip(scales, 1 / 16, 2**21)
    assert np.abs(ratios - 1).max() < 1 / 15
