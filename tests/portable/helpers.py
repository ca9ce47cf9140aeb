"""What a test needs from the back end that it runs on."""

import importlib

import keras
import numpy as np
import pytest

BACKEND = keras.backend.backend()
framework = importlib.import_module(BACKEND)


def only_on(*backends):
    return pytest.mark.skipif(BACKEND not in backends, reason=f"for {' and '.join(backends)}")


def as_numpy(outputs):
    def convert(x):
        is_torch = BACKEND == "torch" and framework.is_tensor(x)
        return np.array(x.numpy(force=True) if is_torch else x)

    return keras.tree.map_structure(convert, outputs)


def compiled(function):
    """JAX compiles a whole function faster than its ops one by one. The others run eagerly."""
    return framework.jit(lambda *args: function(*args)) if BACKEND == "jax" else function


def with_gradient(function, x):
    """Returns the outputs of `function`, and the gradient of the first one's sum."""
    x = keras.ops.convert_to_tensor(x)
    if BACKEND == "jax":
        first = lambda outputs: (keras.tree.flatten(outputs)[0].sum(), outputs)  # noqa: E731
        return framework.grad(lambda x: first(function(x)), has_aux=True)(x)[::-1]
    if BACKEND == "torch":
        outputs = function(x := x.clone().requires_grad_())
        return outputs, framework.autograd.grad(keras.tree.flatten(outputs)[0].sum(), x)[0]
    with framework.GradientTape() as tape:
        tape.watch(x)
        outputs = function(x)
    return outputs, tape.gradient(keras.tree.flatten(outputs)[0], x)


def perturb(layer):
    """Moves a layer's trainable weights off their start, where zeros could hide a fault."""
    rng = np.random.default_rng(0)
    for weight in layer.trainable_weights:
        weight.assign(as_numpy(weight.value) + np.float32(0.1 * rng.normal(size=weight.shape)))
    return layer
