import keras
import numpy as np
import pytest
from keras import ops

import keras_lattice as kl

RNG = np.random.default_rng(0)
BETA, GAMMA = RNG.uniform(0.5, 2, 3), RNG.uniform(0, 1, (3, 3)) * [1, 1, 0]
X = RNG.normal(0, 3, (2, 3, 3, 3)).astype(np.float32)


def definition(x, inverse=False, power=2, beta=BETA, gamma=GAMMA):
    pools = [
        beta[i] + sum(gamma[j, i] * abs(x[..., j]) ** power for j in range(3)) for i in range(3)
    ]
    return x * np.stack(pools, -1) ** ((1 if inverse else -1) / power)


def loaded(*args, **kwargs):
    layer = kl.GDN(*args, **kwargs)
    layer.set_parameters(BETA, GAMMA)
    return layer


def assert_close(found, expected):
    np.testing.assert_allclose(ops.convert_to_numpy(found), expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("inverse", [False, True])
def test_it_follows_its_definition_with_the_channels_on_either_side(inverse, power):
    expected = definition(X, inverse, power)
    assert_close(loaded(inverse, power)(X), expected)
    first = loaded(inverse, power, "channels_first")
    assert_close(first(np.moveaxis(X, -1, 1)), np.moveaxis(expected, -1, 1))


def test_it_starts_as_published_and_takes_any_rank():
    layer, x = kl.GDN(), X.reshape(-1, 3)
    assert_close(layer(x), x / np.sqrt(1 + 0.1 * x**2))
    assert_close(layer(X), X / np.sqrt(1 + 0.1 * X**2))


def test_half_precision_does_not_overflow():
    x = np.float16(1000 * X)
    assert_close(loaded(dtype="mixed_float16")(x), definition(np.float64(x)))


@pytest.mark.slow
def test_training_moves_gamma_off_its_bound_and_never_below_it(tmp_path):
    x = RNG.normal(0, 2, (64, 3)).astype(np.float32)
    # The target asks for more than 0 in one entry, and for less in another.
    target = np.array([[0.1, 0.2, 0], [0, 0.1, 0], [0, -0.01, 0.1]])
    model = keras.Sequential([keras.Input((3,)), kl.GDN(inverse=True)])
    model.layers[0].gamma_root.assign_sub(0.02 * (1 - np.eye(3)))
    model.compile(keras.optimizers.Adam(0.02), "mse")
    y = definition(x, True, beta=np.ones(3), gamma=target)
    for _ in range(80):
        model.train_on_batch(x, y)
    gamma = model.layers[0].get_parameters()[1]
    assert gamma[0, 1] == pytest.approx(0.2, abs=0.03)
    assert gamma.min() >= 0
    assert gamma[2, 1] < 1e-3
    model.save(tmp_path / "model.keras")
    restored = keras.saving.load_model(tmp_path / "model.keras", compile=False)
    assert_close(restored(x), ops.convert_to_numpy(model(x)))


def test_parameters_come_back_and_bad_ones_are_refused():
    layer = loaded()
    for found, given in zip(layer.get_parameters(), (BETA, GAMMA), strict=True):
        np.testing.assert_allclose(found, given, rtol=1e-6, atol=1e-15)
    for action, message in [
        (lambda: layer.set_parameters(BETA[:2], GAMMA), "beta.shape"),
        (lambda: layer.set_parameters(BETA, -GAMMA), "`gamma` must be finite and at least 0"),
        (lambda: kl.GDN().get_parameters(), "no parameters yet"),
        (lambda: kl.GDN(power=3), "`power`"),
        (lambda: kl.GDN(data_format="NCHW"), "`data_format`"),
        (lambda: kl.GDN()(keras.Input((4, None))), "known channels"),
    ]:
        with pytest.raises(ValueError, match=message):
            action()
