"""Fits tables to residuals, by searching and counting in turn."""

import math
from collections.abc import Callable

import numpy as np

from keras_lattice_runtime.entropy import _tables as layout
from keras_lattice_runtime.entropy._plan import Plan
from keras_lattice_runtime.entropy._quantizer import Quantizer
from keras_lattice_runtime.entropy._search import RATE_WEIGHT
from keras_lattice_runtime.entropy._tables import BINS, ENTRIES, ESCAPE, KINDS, TOTAL, UNIT, Tables

Array = np.ndarray

TAIL_SHARE = 0.002
"""The share of every distribution that is a heavy tail, so that no outlier costs many bits."""
# Each maps z >= 0 to P(Z > z) at a scale of 1.
_SURVIVALS: dict[str, Callable[[Array], Array]] = {
    "normal": np.vectorize(lambda z: math.erfc(z * math.sqrt(0.5)) / 2),
    "laplace": lambda z: np.exp(-z) / 2,
}
_SHAPE = layout.SHAPES.frequencies
_MAGNITUDES = np.arange(ENTRIES)
_SIGNS = np.minimum(_MAGNITUDES + 1, 2)
# The starting tables count as this many values, in each table and at each centroid.
_PRIOR_WEIGHT = 100.0


def smooth_tables(distribution: str, coded: Array, half_steps: Array) -> Tables:
    """Returns tables that give each symbol the mass of the values nearest to it."""
    shares = _with_tail(_cell_masses(_SURVIVALS[distribution], half_steps), half_steps)
    return Tables(coded, half_steps, _to_frequencies(shares), np.zeros(_SHAPE)).numpy()


def fit(start: Quantizer, residuals: Array, plan: Plan, rounds: int) -> Tables:
    """Returns the frequencies and centroids that suit the residuals best, at the same steps."""
    best = current = start
    costs, counts, errors = measure(start, residuals, plan)
    lowest = costs.sum()
    for _ in range(rounds):
        current = Quantizer(start.code, _refit(start, current.tables, counts, errors))
        costs, counts, errors = measure(current, residuals, plan)
        if costs.sum() < lowest:
            best, lowest = current, costs.sum()
    return best.tables


def measure(quantizer: Quantizer, residuals: Array, plan: Plan) -> tuple[Array, Array, Array]:
    """Returns each bin's total cost, and each entry's count and total outward error."""
    symbols = quantizer.quantize(residuals, plan)
    errors = residuals.ravel() - quantizer.reconstruct(symbols, plan) / UNIT
    costs = np.square(errors) + RATE_WEIGHT * quantizer.nats(symbols, plan)
    places = quantizer.entries(symbols, plan)[1]
    outward = errors * np.sign(symbols.values) * (plan.shifts == 0)
    counts, totals = (
        np.bincount(places, weights, math.prod(_SHAPE)).reshape(_SHAPE)
        for weights in (plan.active, outward)
    )
    return np.bincount(plan.bins, costs, BINS), counts, totals


def _refit(start: Quantizer, current: Tables, counts: Array, errors: Array) -> Tables:
    prior, half_steps = start.tables.frequencies * _SIGNS / TOTAL, start.tables.half_steps
    seen = counts.sum(-1, keepdims=True)
    counts_and_prior = counts + _PRIOR_WEIGHT * prior
    spread = (counts_and_prior * _MAGNITUDES).sum(-1, keepdims=True) / (seen + _PRIOR_WEIGHT)

    # A wide table sees each entry only a few times. So the counts and the prior are both blurred
    # over neighbouring entries, and the prior is multiplied by their ratio.
    bandwidths = np.maximum(spread * (seen + 1) ** -0.2, 1e-3)
    ratios = _blurred_ratios(counts_and_prior, prior, bandwidths)
    shares = _with_tail(prior * ratios / (prior * ratios).sum(-1, keepdims=True), half_steps)
    frequencies = np.where(seen > 0, _to_frequencies(shares), start.tables.frequencies)
    if start.code.name == "round":
        return start.tables._replace(frequencies=frequencies).numpy()

    weight = _PRIOR_WEIGHT * np.maximum(spread, 1) ** 2
    totals = counts * current.offsets + UNIT * errors + weight * start.tables.offsets
    reach = half_steps[..., None] // 2
    offsets = np.clip(np.rint(totals / (counts + weight)), -reach, reach)
    offsets[..., 0] = offsets[..., ESCAPE:] = 0
    return start.tables._replace(frequencies=frequencies, offsets=offsets).numpy()


def _blurred_ratios(numerators: Array, denominators: Array, bandwidths: Array) -> Array:
    """Blurs each table of both with a Gaussian kernel of its bandwidth, and divides them."""
    weights, ratios = np.exp(-np.square(_MAGNITUDES / bandwidths) / 2), np.empty(_SHAPE)
    distances = np.abs(_MAGNITUDES[:, None] - _MAGNITUDES)
    for table in np.ndindex(_SHAPE[:2]):
        kernel = weights[table].take(distances)
        # An escape stands for many magnitudes, so it is no neighbour of an ordinary entry.
        kernel[ESCAPE:, :ESCAPE] = kernel[:ESCAPE, ESCAPE:] = 0
        ratios[table] = (kernel @ numerators[table]) / (kernel @ denominators[table])
    return ratios


def _cell_masses(survival: Callable[[Array], Array], half_steps: Array) -> Array:
    """Returns the probability of each magnitude, if values went to the nearest point."""
    is_odd = np.equal(KINDS, layout.ODD_STATE)[:, None]
    points = np.maximum(2 * np.arange(ESCAPE + 1) - is_odd, 0) * half_steps[..., None] / UNIT
    edges = (points[..., :-1] + points[..., 1:]) / 2 / layout.bin_scales()[:, None, None]
    beyond = 2 * survival(edges)
    inside = -np.diff(beyond, prepend=1)
    return np.concatenate([inside, beyond[..., -1:] / 2, beyond[..., -1:] / 2], -1)


def _with_tail(shares: Array, half_steps: Array) -> Array:
    tail = _cell_masses(lambda z: 0.5 / np.square(1 + z / 2), half_steps)
    return (1 - TAIL_SHARE) * shares + TAIL_SHARE * tail


def _to_frequencies(shares: Array) -> Array:
    frequencies = np.floor(shares / _SIGNS * (TOTAL - 4 * ENTRIES)) + 1
    frequencies[..., 0] += TOTAL - frequencies @ _SIGNS
    return np.asarray(frequencies)
