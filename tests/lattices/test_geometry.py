import functools
import itertools
import math

import numpy as np
import pytest
import tensorflow as tf
from fpylll import CVP, LLL, IntegerMatrix
from scipy.linalg import block_diag

import keras_lattice as kl
from keras_lattice.lattices import INVALID_CODE, shells
from keras_lattice.lattices.frame import get_frame
from tests.helpers import nodes

NAMES = ["Z", "Z2", "Z5", "A2", "D2", "D4", "D7", "E8", "BW16", "Leech"]
NAMES += ["D3*", "D4*", "D7*", "A1*", "A2*", "A3*", "A6*"]
PRECISION = 2**30


@pytest.fixture(params=NAMES)
def lattice(request):
    return kl.get_lattice(request.param)


@functools.cache
def integer_basis(lattice):
    # fpylll fails in one dimension, so every lattice gets an unused extra one.
    basis = np.rint(block_diag(lattice.basis, 1) * PRECISION).astype(int)
    return LLL.reduction(IntegerMatrix.from_matrix(basis.tolist()))


def assert_nearest(lattice, x, tolerance=1e-4):
    points = lattice.quantize(x).numpy()
    lattice.coordinates(points)
    # fpylll never returns on an exact tie, so it gets a nudged input, and distances are compared.
    nudged = x + np.random.default_rng(1).normal(size=x.shape) * 1e-6
    targets = np.rint(nudged * PRECISION).astype(int).tolist()
    closest = (
        np.array([CVP.closest_vector(integer_basis(lattice), [*t, 0])[:-1] for t in targets])
        / PRECISION
    )
    ours, theirs = (np.square(x - p).sum(1) for p in (points, closest))
    np.testing.assert_allclose(ours, theirs, atol=tolerance)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_nearest_points_match_fpylll(lattice, dtype, rng):
    assert_nearest(lattice, (3 * rng.normal(size=(150, lattice.dim))).astype(dtype))


def test_ties_go_to_one_of_the_nearest_points(lattice, rng):
    halves = rng.integers(-3, 4, (30, lattice.dim)) / 2 @ lattice.basis
    quarters = rng.integers(-8, 9, (30, lattice.dim)) / 4
    assert_nearest(lattice, np.vstack([halves, quarters]))


@pytest.mark.slow
def test_both_sides_of_a_cell_boundary(lattice, rng):
    directions = rng.normal(size=(20, lattice.dim))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    inside, outside = np.zeros((20, 1)), np.full((20, 1), 8.0)
    for _ in range(12):
        middle = (inside + outside) / 2
        is_out = np.abs(lattice.quantize(middle * directions)).sum(1, keepdims=True) > 0.1
        inside, outside = np.where(is_out, inside, middle), np.where(is_out, middle, outside)
    assert_nearest(lattice, np.vstack([inside * directions, outside * directions]), 3e-5)


def test_large_values_keep_their_nearest_point(lattice, rng):
    far = rng.integers(-(10**7), 10**7, (50, lattice.dim))
    near = rng.normal(size=far.shape)
    codes = lattice.coordinates(lattice.quantize(far @ lattice.basis + near))
    np.testing.assert_array_equal(codes, far + lattice.coordinates(lattice.quantize(near)))


@pytest.mark.parametrize("name", ["D4", "D24", "E8"])
def test_parity_survives_large_float32_values(name, rng):
    lattice = kl.get_lattice(name)
    x = rng.uniform(3e6, 4e6, (200, lattice.dim)).astype(np.float32)
    single, double = lattice.quantize(x).numpy(), lattice.quantize(x.astype(float)).numpy()
    assert not (single.astype(float).sum(1) % 2).any()
    np.testing.assert_array_equal(np.square(x - single).sum(1), np.square(x - double).sum(1))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["A2", "E8", "BW16", "Leech", "A3*", "D4*"])
def test_xla_agrees_at_any_batch_size(name, rng):
    lattice = kl.get_lattice(name)
    x = 2 * rng.normal(size=(3, 201, lattice.dim))
    spec = tf.TensorSpec([None, None, lattice.dim], tf.float64)
    compiled = tf.function(lattice.quantize, input_signature=[spec], jit_compile=True)
    np.testing.assert_allclose(compiled(x), lattice.quantize(x), atol=1e-12)


def test_coordinates_invert_points(lattice, rng):
    codes = rng.integers(-50, 50, (4, 3, lattice.dim))
    np.testing.assert_allclose(lattice.points(codes), codes @ lattice.basis, atol=1e-10)
    single = (codes @ lattice.basis).astype(np.float32)
    np.testing.assert_array_equal(lattice.coordinates(single), codes)


def test_one_vector_and_none(lattice):
    assert lattice.quantize(np.zeros(lattice.dim)).shape == (lattice.dim,)
    assert lattice.coordinates(lattice.quantize(np.zeros((0, lattice.dim)))).shape[0] == 0


@pytest.mark.parametrize(
    ("name", "nsm", "volume", "step", "counts"),
    [
        ("Z", 1 / 12, 1, 1, [1, 2, 0, 0, 2]),
        ("Z2", 1 / 12, 1, 1, [1, 4, 4, 0, 4, 8]),
        ("A2", 0.0801875, math.sqrt(3) / 2, 1, [1, 6, 0, 6, 6, 0, 0, 12, 0, 6]),
        ("D4", 0.0766032, 2, 2, [1, 24, 24, 96, 24, 144]),
        ("E8", 0.0716821, 1, 2, [1, 240, 2160, 6720, 17520, 30240]),
        ("BW16", 0.0682976, 16, 2, [1, 0, 4320, 61440, 522720]),
        ("Leech", 0.06577, 1, 2, [1, 0, 196560, 16773120, 398034000]),
        ("A3*", 0.0785433, 4, 1, [1, 0, 0, 8, 6]),
        ("D3*", 0.0785433, 4, 1, [1, 0, 0, 8, 6]),
    ],
)
def test_published_constants(name, nsm, volume, step, counts):
    lattice = kl.get_lattice(name)
    theta = lattice.theta(step * len(counts))
    assert lattice.nsm == pytest.approx(nsm, abs=1e-7)
    assert lattice.volume == pytest.approx(volume)
    assert theta[::step].tolist() == counts
    assert theta.sum() == sum(counts)


def test_theta_counts_the_listed_points(lattice):
    limit = 13 if lattice.dim < 8 else {8: 7, 16: 5, 24: 3}[lattice.dim]
    points = shells.points_below(lattice, limit)
    assert len(np.unique(lattice.coordinates(points), axis=0)) == len(points)
    norms = np.rint(np.square(points).sum(1)).astype(int)
    np.testing.assert_array_equal(np.bincount(norms, minlength=limit), lattice.theta(limit))


@pytest.mark.parametrize("name", ["BW16", "Leech"])
def test_theta_is_exact_beyond_int64_and_fills_the_ball(name):
    lattice, limit = kl.get_lattice(name), 801
    ball = (math.pi * limit) ** (lattice.dim / 2) / math.factorial(lattice.dim // 2)
    theta = lattice.theta(limit)
    assert theta[-1] > 2**63
    assert theta.sum() * lattice.volume / ball == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
def test_cell_samples_have_the_second_moment(lattice):
    cell = lattice.sample_cell(6000, seed=3).numpy()
    energy = np.square(cell).mean(1)
    assert not lattice.quantize(cell).numpy().any()
    assert abs(energy.mean() - lattice.second_moment) < 4 * energy.std() / math.sqrt(len(cell))


def test_frame_is_a_rotated_triangular_basis(lattice):
    frame = get_frame(lattice)
    np.testing.assert_allclose(frame.rotation @ frame.rotation.T, np.eye(lattice.dim), atol=1e-9)
    np.testing.assert_allclose(
        lattice.basis @ frame.rotation, frame.to_symbols @ frame.triangle, atol=1e-9
    )
    np.testing.assert_array_equal(frame.to_symbols @ frame.to_coordinates, np.eye(lattice.dim))
    assert not np.tril(frame.triangle, -1).any()


def test_product_lattice_matches_brute_force(rng):
    grid = kl.ProductLattice("A2", [0.7, 1.9])
    candidates = np.array(list(itertools.product(range(-5, 6), repeat=4))) @ grid.basis
    x = rng.uniform(-1.5, 1.5, (50, 4))
    closest = candidates[np.square(x[:, None] - candidates).sum(-1).argmin(1)]
    np.testing.assert_allclose(grid.quantize(x), closest, atol=1e-12)
    np.testing.assert_allclose(grid.coordinates(closest).numpy() @ grid.basis, closest, atol=1e-12)
    assert grid.log_volume.numpy() == pytest.approx(np.linalg.slogdet(grid.basis)[1])


def test_names_ignore_case():
    assert kl.get_lattice("leech") is kl.get_lattice("LEECH")
    assert kl.get_lattice("d5*").name == "D5*"


@pytest.mark.parametrize("name", ["E7", "", "D1", "Z0", "Z129", "A3", "Z2*", None, 8])
def test_unknown_lattices_are_refused(name):
    with pytest.raises(ValueError, match=r"`lattice` must be one of .*Leech.*Received"):
        kl.get_lattice(name)


@pytest.mark.parametrize(
    ("method", "values", "message"),
    [
        ("quantize", np.zeros(7), "last axis of 8"),
        ("quantize", np.full(8, np.nan), "finite"),
        ("quantize", np.full(8, np.inf), "finite"),
        ("quantize", np.full(8, 1e7, np.float32), "below 2.22 in float32"),
        ("quantize", np.full(8, "a"), "real numbers"),
        ("coordinates", np.eye(8)[0], "points of E8"),
        ("coordinates", np.full(8, 4e9), "int32"),
        ("points", np.full(8, 0.5), "integers"),
        ("points", np.full(8, 2**32), "integers"),
        ("theta", -1, "at least 0"),
    ],
)
def test_bad_input_is_refused(method, values, message):
    with pytest.raises(ValueError, match=message):
        getattr(kl.get_lattice("E8"), method)(values)


def test_graphs_raise_and_xla_marks_what_has_no_code():
    e8 = kl.get_lattice("E8")
    x = tf.constant([[np.nan] + [0] * 7, [1e12] * 8, [1] * 8], tf.float64)

    def encode(values):
        return e8.coordinates(e8.quantize(values))

    with pytest.raises(tf.errors.InvalidArgumentError, match="must be finite"):
        tf.function(encode)(x)
    codes = tf.function(encode, jit_compile=True)(x).numpy()
    assert (codes[:2] == INVALID_CODE).all()
    points = tf.function(e8.points, jit_compile=True)(codes).numpy()
    assert np.isnan(points[:2]).all()
    np.testing.assert_array_equal(points[2], x[2])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["A2", "E8", "BW16", "Leech", "A4*", "D4*"])
def test_no_product_is_left_to_a_gpus_tf32(name):
    lattice = kl.get_lattice(name)
    everything = tf.function(lambda x: (lattice.fold(x), lattice.coordinates(lattice.quantize(x))))
    graph = nodes(everything.get_concrete_function(tf.TensorSpec([None, lattice.dim])))
    types = {node.attr["T"].type for node in graph if "MatMul" in node.op or node.op == "Einsum"}
    assert types == {tf.float64.as_datatype_enum}
