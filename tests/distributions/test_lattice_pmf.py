import itertools

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from scipy import stats

import keras_lattice as kl
from keras_lattice.distributions import LaplaceLaw, LatticePMF, LogisticMixture
from keras_lattice.lattices import NoiseKey, shells
from keras_lattice.lattices.frame import get_frame
from tests.helpers import assert_frequencies, perturb

KINDS = ["autoregressive", "factorized", "theta"]
SMALL = [(name, kind) for name in ("Z", "A2", "D3*") for kind in KINDS] + [
    ("Z", "laplace"),
    ("Z2", "laplace"),
]


def random_pmf(name, kind, blocks=1, seed=0, narrow=0.0, **options):
    lattice = kl.get_lattice(name)
    scales = np.random.default_rng(seed).uniform(1.5, 2.5, blocks)
    options = {"max_norm": 14, **options} if kind == "theta" else options
    prior = kl.LatticePrior(name, kind, scales, dtype="float64", **options)
    prior.build((None, blocks * lattice.dim))
    weights = perturb(prior, seed=seed).parameters
    if kind == "theta":
        # A heavy tail, and a flag that is far from certain, so that every part counts.
        weights.tail_logits.assign(np.full(blocks, -0.3))
        weights.tail_log_scales.assign_sub(np.full(blocks, 0.7 + narrow))
        weights.log_precision.assign_add(np.full(blocks, narrow))
    elif kind != "laplace":
        weights.bias.assign_add(np.array([0] * 8 + [-narrow] * 4 + [3])[:, None] + 0 * weights.bias)
    grid = kl.ProductLattice(name, scales)
    return prior.distribution(grid.dither(NoiseKey.for_batch(seed, 1))[0]), grid


def box(grid, reach):
    return np.array(list(itertools.product(range(-reach, reach + 1), repeat=grid.dim))) @ grid.basis


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("name", "kind"), SMALL)
def test_mass_sums_to_one(name, kind, seed):
    pmf, grid = random_pmf(name, kind, blocks=2 if name == "Z" else 1, seed=seed)
    assert pmf.prob(box(grid, 40 if grid.dim < 3 else 15)).numpy().sum() == pytest.approx(
        1, abs=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_mass_sums_to_one_on_e8(kind):
    pmf, grid = random_pmf(
        "E8", kind, narrow=1.0, **({"hidden_units": 16} if kind == "autoregressive" else {})
    )
    total = pmf.prob(grid.scales * shells.points_below(grid.lattice, 15)).numpy().sum()
    assert 0.998 < total < 1 + 1e-9


@pytest.mark.parametrize("name", ["BW16", "Leech"])
def test_mass_sums_to_one_by_importance_sampling(name):
    pmf, _ = random_pmf(name, "factorized", narrow=-2.0)
    # The proposal owes nothing to the prior's sampler: its mass is a product of SciPy's.
    frame, rng = get_frame(kl.get_lattice(name)), np.random.default_rng(0)
    rotated, log_proposal = np.zeros((20_000, len(frame.steps))), 0
    logistic = stats.logistic(scale=3.0 / pmf.scale.numpy()[0])
    for k, (row, step) in enumerate(zip(frame.triangle, frame.steps, strict=True)):
        symbols = np.rint((logistic.rvs(len(rotated), rng) - rotated[:, k]) / step)
        rotated += symbols[:, None] * row
        log_proposal += np.log(
            logistic.cdf(rotated[:, k] + step / 2) - logistic.cdf(rotated[:, k] - step / 2)
        )
    points = rotated @ frame.rotation.T * pmf.scale.numpy()
    flagged = tf.sigmoid(pmf.law.conditioner(pmf.dither)[1][0]).numpy()
    ratios = flagged + np.exp(pmf.log_prob(points) - log_proposal)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(len(ratios)) < 0.25


@pytest.mark.slow
@pytest.mark.parametrize(("name", "kind"), [*SMALL, ("E8", "autoregressive"), ("E8", "theta")])
def test_samples_follow_log_prob(name, kind):
    pmf, grid = random_pmf(name, kind, blocks=2 if name == "Z" else 1, narrow=0.5 * (name == "E8"))
    codes = grid.coordinates(pmf.sample(6000, seed=(3, 4))).numpy()
    listed = grid.scales * shells.points_below(grid.lattice, 5) if name == "E8" else box(grid, 4)
    index = {tuple(code): i for i, code in enumerate(grid.coordinates(listed).numpy())}
    counts = np.bincount([index.get(tuple(c), len(index)) for c in codes], minlength=len(index) + 1)
    assert_frequencies(counts, pmf.prob(listed).numpy())


@pytest.mark.parametrize(("name", "norm"), [("A2", 7), ("E8", 2), ("A3*", 11)])
def test_shell_samples_are_uniform(name, norm):
    lattice = kl.get_lattice(name)
    count = lattice.theta(norm + 1)[-1]
    points = shells.sample_shells(
        lattice, tf.fill([20 * count + 500], norm), 16, tf.constant([1, 2])
    )
    np.testing.assert_allclose(np.square(points).sum(1), norm)
    _, counts = np.unique(lattice.coordinates(points), axis=0, return_counts=True)
    assert len(counts) == count
    assert stats.chisquare(counts).pvalue > 1e-4


def test_leech_shells_can_be_sampled():
    norms = [0, 4, 6, 30, 126]
    points = shells.sample_shells(
        kl.get_lattice("Leech"), tf.constant(norms), 128, tf.constant([1, 2])
    )
    kl.get_lattice("Leech").coordinates(points)
    np.testing.assert_allclose(np.square(points).sum(1), norms, atol=1e-9)


@pytest.mark.parametrize(("name", "kind"), [("Z", "laplace"), *(("E8", kind) for kind in KINDS)])
def test_far_points_have_finite_mass_and_gradients(name, kind):
    prior = kl.LatticePrior(name, kind)
    prior.build((None, 8))
    dither, scale = tf.Variable(0.1 * np.ones(8, np.float32)), tf.Variable(1.0)
    perturb(prior)
    with tf.GradientTape() as tape:
        values = prior.distribution(dither, scale).log_prob(np.outer([0, 2, 40, -1e6], np.ones(8)))
    gradients = tape.gradient(values, [dither, scale, *prior.trainable_weights])
    assert all(np.isfinite(tf.convert_to_tensor(v)).all() for v in (values, *gradients))


def test_laplace_law_is_the_papers_closed_form():
    rate, step, u = 1.3, 0.7, 0.2
    pmf = LatticePMF("Z", LaplaceLaw(rate), [u], step)
    at_zero = 1 - np.exp(-rate * step / 2) * np.cosh(rate * u)
    at_three = np.exp(-rate * (3 * step - u)) * np.sinh(rate * step / 2)
    np.testing.assert_allclose(pmf.prob([[0.0], [3 * step]]), [at_zero, at_three], rtol=1e-5)


def test_logistic_mixture_matches_scipy(rng):
    logits, locs, log_scales = rng.normal(size=(3, 4, 1))
    mixture, x = (
        LogisticMixture(*map(tf.constant, (logits, locs, log_scales))),
        np.linspace(-9, 9, 7),
    )
    weights, parts = np.exp(logits) / np.exp(logits).sum(), stats.logistic(locs, np.exp(log_scales))
    np.testing.assert_allclose(np.exp(mixture.log_prob(x)), (weights * parts.pdf(x)).sum(0))
    mass = (weights * (parts.cdf(x + 0.2) - parts.cdf(x - 0.2))).sum(0)
    np.testing.assert_allclose(np.exp(mixture.log_interval(x, np.float64(0.4))), mass)


def test_shapes_and_validation():
    pmf = LatticePMF(
        "Z2", LaplaceLaw(1.0), np.zeros((5, 4), np.float32), np.ones((3, 1, 2), np.float32), True
    )
    assert isinstance(pmf, tfp.distributions.Distribution)
    assert (pmf.batch_shape, pmf.event_shape) == ((3, 5), (4,))
    assert pmf.log_prob(pmf.sample(2)).shape == (2, 3, 5)
    assert pmf[1, 2:].batch_shape == (3,)
    with pytest.raises(tf.errors.InvalidArgumentError, match="points of Z2"):
        pmf.log_prob([0.5, 0, 0, 0])
    with pytest.raises(ValueError, match="multiple of 8"):
        LatticePMF("E8", LaplaceLaw(1.0), np.zeros(4))
