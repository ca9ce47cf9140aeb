"""Fits tables to residuals, by searching and counting in turn."""

import numpy as np
import tensorflow as tf

from keras_lattice.entropy import densities
from keras_lattice.entropy import tables as layout
from keras_lattice.entropy.quantizer import Plan, Quantizer
from keras_lattice.entropy.search import RATE_WEIGHT
from keras_lattice.entropy.tables import BINS, ENTRIES, ESCAPE, KINDS, TOTAL, UNIT, Tables

_SHAPE = (BINS, len(KINDS), ENTRIES)
_MAGNITUDES = np.arange(ENTRIES)
_SIGNS = np.minimum(_MAGNITUDES + 1, 2)
# The starting tables count as this many values, in each table and at each centroid.
_PRIOR_WEIGHT = 100.0


def smooth_tables(distribution: str, coded: np.ndarray, half_steps: np.ndarray) -> Tables:
    """Returns tables that give each symbol the mass of the values nearest to it."""
    shares = _with_tail(_cell_masses(densities.SURVIVALS[distribution], half_steps), half_steps)
    return Tables(coded, half_steps, _to_frequencies(shares), np.zeros(_SHAPE)).numpy()


def fit(start: Quantizer, residuals: tf.Tensor, plan: Plan, rounds: int) -> Tables:
    """Returns the frequencies and centroids that suit the residuals best, at the same steps."""
    best = current = start = start._replace(tables=start.tables.numpy())
    lowest = np.inf
    for _ in range(rounds + 1):
        costs, counts, errors = measure(current, residuals, plan)
        if costs.sum() < lowest:
            best, lowest = current, costs.sum()
        current = start._replace(tables=_refit(start, current.tables, counts, errors))
    return best.tables


def measure(
    quantizer: Quantizer, residuals: tf.Tensor, plan: Plan
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns each bin's total cost, and each entry's count and total outward error."""
    symbols = quantizer.quantize(residuals, plan)
    errors = np.asarray(residuals, np.float64) - quantizer.reconstruct(symbols, plan).numpy() / UNIT
    costs = np.square(errors) + RATE_WEIGHT * quantizer.nats(symbols, plan).numpy()
    entries = layout.entry(tf.abs(layout.fold(symbols.values, plan.shifts)))
    places = np.ravel(ENTRIES * (len(KINDS) * plan.bins + symbols.kinds) + entries)
    outward = errors * np.sign(symbols.values) * (plan.shifts.numpy() == 0)
    counts, totals = (
        np.bincount(places, np.ravel(weights), np.prod(_SHAPE)).reshape(_SHAPE)
        for weights in (plan.active, outward)
    )
    return np.bincount(np.ravel(plan.bins), costs.ravel(), BINS), counts, totals


def _refit(start: Quantizer, current: Tables, counts: np.ndarray, errors: np.ndarray) -> Tables:
    prior, half_steps = start.tables.frequencies * _SIGNS / TOTAL, start.tables.half_steps
    seen = counts.sum(-1, keepdims=True)
    counts_and_prior = counts + _PRIOR_WEIGHT * prior
    spread = (counts_and_prior * _MAGNITUDES).sum(-1, keepdims=True) / (seen + _PRIOR_WEIGHT)

    # A wide table has few values an entry. So what is estimated is its ratio to the prior,
    # smoothed as a kernel density estimate would be.
    bandwidth = np.maximum(spread * (seen + 1) ** -0.2, 1e-3)[..., None]
    kernel = np.exp(-np.square((_MAGNITUDES[:, None] - _MAGNITUDES) / bandwidth) / 2)
    kernel[..., ESCAPE:, :ESCAPE] = kernel[..., :ESCAPE, ESCAPE:] = 0
    ratios = (kernel @ counts_and_prior[..., None] / (kernel @ prior[..., None]))[..., 0]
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


def _cell_masses(survival: densities.Survival, half_steps: np.ndarray) -> np.ndarray:
    """Returns the probability of each magnitude, if values went to the nearest point."""
    is_odd = np.equal(KINDS, layout.ODD_STATE)[:, None]
    points = np.maximum(2 * np.arange(ESCAPE + 1) - is_odd, 0) * half_steps[..., None] / UNIT
    edges = (points[..., :-1] + points[..., 1:]) / 2 / layout.bin_scales()[:, None, None]
    beyond = 2 * survival(tf.constant(edges)).numpy()
    inside = -np.diff(beyond, prepend=1)
    return np.concatenate([inside, beyond[..., -1:] / 2, beyond[..., -1:] / 2], -1)


def _with_tail(shares: np.ndarray, half_steps: np.ndarray) -> np.ndarray:
    tail = _cell_masses(densities.tail_survival, half_steps)
    return (1 - densities.TAIL_SHARE) * shares + densities.TAIL_SHARE * tail


def _to_frequencies(shares: np.ndarray) -> np.ndarray:
    frequencies = np.floor(shares / _SIGNS * (TOTAL - 4 * ENTRIES)) + 1
    frequencies[..., 0] += TOTAL - frequencies @ _SIGNS
    return np.asarray(frequencies)
