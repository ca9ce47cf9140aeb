"""The search against brute force, and the code lengths against the laws of probability."""

import itertools

import numpy as np
import pytest

from keras_lattice_runtime.entropy._codes import PARITY_CHECKS, WORDS, get_code
from keras_lattice_runtime.entropy._quantizer import Quantizer, Symbols
from keras_lattice_runtime.entropy._tables import TOTAL, bin_scales, default_tables
from tests.entropy import reference

SYMBOLS = np.arange(-127, 128)


def quantizer(name, states=0):
    code = get_code(name, states)
    return Quantizer.shared(code, default_tables(code.name, "normal"))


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
    scales = np.exp(rng.uniform(np.log(0.1 if name == "Z" else 0.45), np.log(15), (20, length)))
    y = np.float32(np.round(256 * scales * rng.standard_t(4, scales.shape).clip(-5, 5)) / 256)
    y[0, :2] = 16 - 1 / 256, -16  # On both sides of the end of the table of common costs.
    plan = q.plan(np.float32(scales))
    symbols, cosets = q.quantize(y, plan)
    allowed = np.array(list(paths(name, states, length)))
    rows = (part.reshape(y.shape) for part in (plan.bins, symbols, plan.coded + cosets // 2))
    for row, bins, found, kinds in zip(y, *rows, strict=True):
        each = np.array([costs(q.tables, *pair) for pair in zip(row, bins, strict=True)])
        best = np.stack([each[..., bit == SYMBOLS % 2].min(-1) for bit in (0, 1)], -1)
        lowest = best[np.arange(length), allowed[..., 0], allowed[..., 1]].sum(1).min()
        assert (np.stack([kinds, found % 2], 1) == allowed).all((1, 2)).any()
        assert each[np.arange(length), kinds, found + 127].sum() == pytest.approx(lowest, abs=2e-4)


@pytest.mark.parametrize(("name", "states", "length"), [("E8", 0, 8), ("trellis", 8, 6)])
def test_the_probabilities_of_all_sequences_sum_to_one(name, states, length, rng):
    q, allowed = quantizer(name, states), np.array(list(paths(name, states, length)))
    plan = q.plan(np.tile(np.float32(rng.uniform(0.45, 2, length)), (len(allowed), 1)))
    kinds, bits = allowed.reshape(-1, 2).T
    nats = q.nats(Symbols(bits, 2 * (kinds - 1) + bits), plan)
    # One sequence of each path, times the mass of its symbols' cosets over their own.
    rows = q.tables.frequencies[plan.bins, kinds] * np.minimum(np.arange(130) + 1, 2)
    in_coset = np.where(bits, rows[:, 1::2].sum(-1), rows[:, ::2].sum(-1))
    masses = np.exp(-nats) * in_coset / q.tables.frequencies[plan.bins, kinds, bits]
    assert masses.reshape(-1, length).prod(1).sum() == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("scale", [0.0, 1.0, 19.0, 300.0])
def test_a_scalar_table_with_its_escapes_and_raw_bits_sums_to_at_most_one(scale):
    q, symbols = quantizer("Z"), np.arange(-60_000, 60_000)
    plan = q.plan(np.full(symbols.shape, scale, np.float32))
    assert 0.999 < np.exp(-q.nats(Symbols(symbols, 0 * symbols), plan)).sum() <= 1


def test_the_hamming_words_make_a_lattice_with_the_240_shortest_vectors_of_e8():
    assert np.bincount(WORDS.sum(1)).tolist() == [1, 0, 0, 0, 14, 0, 0, 0, 1]
    points = np.indices([5] * 8, np.int8).reshape(8, -1).T - 2
    shortest = points[np.square(points).sum(1) == 4]
    assert sum(parities in WORDS.tolist() for parities in (shortest % 2).tolist()) == 240


def test_scales_go_to_the_nearest_bin(rng):
    scales = np.float32([0, 1e-42, 1, 20, 21, 1e5, 3.4e38, *np.exp(rng.uniform(-3, 15, 600))])
    bins, shifts, *_ = quantizer("Z").plan(scales)
    assert list(zip(bins, shifts, strict=True)) == list(map(reference.classify, scales.tolist()))
    ratios = bin_scales()[bins] * 2.0**shifts / np.clip(scales, 1 / 16, 2**21)
    assert np.abs(ratios - 1).max() < 1 / 15
