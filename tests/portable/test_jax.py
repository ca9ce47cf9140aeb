"""The layers under JAX's transformations, with its 64-bit switch off."""

import keras
import numpy as np
import pytest

import keras_lattice as kl
from tests.portable.helpers import as_numpy, compiled, only_on, perturb
from tests.portable.helpers import framework as jax
from tests.portable.layers import EVERY_LAYER, takes_integers

pytestmark = only_on("jax")
X = np.float32(np.random.default_rng(0).normal(size=(4, 8)))


@pytest.mark.slow
def test_a_compiled_step_has_gradients_and_fresh_noise():
    layer = kl.DitheredLattice("D4", learn_scale=True)
    layer.build(X.shape)

    def loss(weights, state):
        outputs, state = layer.stateless_call(weights, state, X, training=True)
        return ((outputs - X) ** 2).sum(), state

    step = compiled(jax.value_and_grad(loss, has_aux=True))
    weights = [v.value for v in layer.trainable_variables]
    (first, state), (gradient,) = step(weights, [v.value for v in layer.non_trainable_variables])
    # The noise is proportional to the step, so the loss goes with the step's square.
    assert np.sum(gradient) == pytest.approx(2 * float(first), rel=1e-5)
    assert step(weights, state)[0][0] != first


@pytest.mark.slow
def test_64_bits_stay_inside_under_any_transformation():
    layer, x = kl.DitheredLattice("D4", 0.3), 1e6 * X
    codes, points = layer.encode(x), layer.lattice.points(np.ones(4, int))
    assert (codes.dtype, points.dtype, jax.config.jax_enable_x64) == ("int32", "float32", False)
    mapped = compiled(jax.vmap(jax.jit(layer.encode)))(np.stack([x, x]))
    np.testing.assert_array_equal(mapped, [codes, codes])


def test_compiled_code_marks_what_it_cannot_refuse():
    layer, x = kl.DitheredLattice("Z"), np.float32([[np.nan], [1e12], [1]])
    codes, latents = compiled(lambda x: (layer.encode(x), layer(x)))(x)
    np.testing.assert_array_equal(codes.ravel() == kl.lattices.INVALID_CODE, [1, 1, 0])
    np.testing.assert_array_equal(np.isnan(latents).ravel(), [1, 1, 0])


def test_an_integer_that_jax_would_wrap_around_is_refused():
    with pytest.raises(ValueError, match="within int32"):
        kl.get_lattice("Z").quantize([2**32])


def pure(layer, **options):
    """Returns a function that gives the layer's outputs and new state, and a batch for it."""
    x = np.float32(np.random.default_rng(0).normal(size=(4, 2, 3, 16)))
    x = np.int32(np.abs(5 * x)) if takes_integers(layer) else x
    layer(keras.KerasTensor(x.shape, x.dtype.name))
    parts = perturb(layer).trainable_variables, layer.non_trainable_variables
    state = [[variable.value for variable in part] for part in parts]
    return lambda x: layer.stateless_call(*state, x, **options), x


def assert_close(actual, expected):
    for left, right in zip(*map(jax.tree.leaves, (actual, expected)), strict=True):
        np.testing.assert_allclose(left, right, 1e-4, 1e-5, strict=True)


def on_mesh(x):
    mesh = jax.make_mesh((2,), ("data",), (jax.sharding.AxisType.Explicit,))
    return mesh, jax.device_put(x, jax.NamedSharding(mesh, jax.P("data")))


def in_shards(function):
    mesh = jax.sharding.Mesh(jax.devices()[:2], ("data",))
    return jax.shard_map(function, mesh=mesh, in_specs=jax.P("data"), out_specs=jax.P("data"))


@pytest.mark.slow
@pytest.mark.parametrize("name", EVERY_LAYER)
def test_a_mesh_changes_no_output_and_no_state_and_keeps_the_batch_sharded(name):
    run, x = pure(EVERY_LAYER[name]())
    expected, (mesh, sharded) = as_numpy(jax.jit(run)(x)), on_mesh(x)
    with jax.set_mesh(mesh):
        outputs, state = jax.jit(run)(sharded)
    assert_close((outputs, state), expected)
    assert all(output.sharding.spec[0] == "data" for output in jax.tree.leaves(outputs))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dithered", "levels tokenizer"])
def test_a_mesh_changes_no_noise_and_no_gradient(name):
    run, x = pure(EVERY_LAYER[name](), training=True)
    step = jax.jit(jax.grad(lambda x: ((y := run(x))[0][0].var(), y), has_aux=True))
    expected, (mesh, sharded) = as_numpy(step(x)), on_mesh(x)
    with jax.set_mesh(mesh):
        assert_close(step(sharded), expected)


@pytest.mark.slow
def test_methods_and_lattices_take_sharded_arrays_with_no_mesh_set():
    layer, lattice = kl.FSQ((8, 5)), kl.get_lattice("BW16")
    x = np.tile(X, 2)
    words, tokens = layer(x)
    assert_close(layer.detokenize(on_mesh(tokens)[1]), words)
    assert_close(jax.jit(lattice.quantize)(on_mesh(x)[1]), jax.jit(lattice.quantize)(x))


@pytest.mark.slow
@pytest.mark.parametrize("name", EVERY_LAYER)
def test_shard_map_and_forward_derivatives_can_trace_a_layer(name):
    run, x = pure(EVERY_LAYER[name]())
    shapes = jax.eval_shape(in_shards(lambda x: run(x)[0]), x)
    assert all(len(output) == len(x) for output in jax.tree.leaves(shapes))
    if x.dtype.kind == "f":
        values, tangents = jax.eval_shape(lambda x: jax.jvp(lambda x: run(x)[0], (x,), (x,)), x)
        assert jax.tree.leaves(tangents)[0].shape == jax.tree.leaves(values)[0].shape


@pytest.mark.slow
def test_shards_find_the_same_voronoi_tokens_and_draw_their_own_noise():
    run, x = pure(kl.LatticeTokenizer("D4", 3))
    assert_close(jax.jit(in_shards(lambda x: run(x)[0]))(3 * x), jax.jit(run)(3 * x)[0])
    run, x = pure(kl.DitheredLattice("Z"), training=True)
    noise = np.asarray(jax.jit(in_shards(lambda x: run(x)[0]))(0 * x))
    assert (noise[:2] != noise[2:]).all()


@pytest.mark.slow
def test_forward_derivatives_pass_straight_through_and_the_gradient_keeps_its_rule():
    layer, x = kl.LatticeTokenizer(levels=(8, 5)), np.float32([[0.3, 9.0], [-9.0, -0.4]])
    layer.build(x.shape)

    def distance(x):
        return ((layer(x)[0] - 5) ** 2).sum() / 2

    assert_close(jax.jit(lambda x: jax.jvp(lambda x: layer(x)[0], (x,), (x,))[1])(x), x)
    # Only the 9 is drawn further out of the box, so only its gradient is held back.
    passes = np.float32([[1, 0], [1, 1]])
    gradient = passes * (np.asarray(compiled(layer)(x)[0]) - 5)
    assert_close(jax.jit(jax.vmap(jax.grad(distance)))(x[:, None])[:, 0], gradient)
    assert_close(jax.jit(jax.hessian(distance))(x).reshape(4, 4), np.diag(passes.ravel()))
