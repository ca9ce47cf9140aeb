"""The layers under JAX's transformations, with its 64-bit switch off."""

import numpy as np
import pytest

import keras_lattice as kl
from tests.portable.helpers import compiled, only_on
from tests.portable.helpers import framework as jax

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
