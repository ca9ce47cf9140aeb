import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy import stats

import keras_lattice as kl
from keras_lattice.entropy.trellis import PARITY_CHECKS
from tests.common import latents
from tests.helpers import reloaded

EVERY_KIND = pytest.mark.parametrize("name", ["trellis", "E8", "Z", "round"])


def cost(layer, y, loc, scale):
    values, nats = layer(y, loc, scale)
    return np.mean(np.square(values - y)) + np.sum(nats) / y.size / 6


@pytest.mark.parametrize(
    ("options", "low", "high"),
    [
        ({}, 0.3, 0.48),
        ({"states": 256}, 0.15, 0.35),
        ({"quantizer": "E8"}, 0.8, 0.95),
        ({"quantizer": "Z"}, 1.45, 1.62),
    ],
)
def test_real_bytes_come_this_close_to_shannons_bound(options, low, high):
    layer, (y, loc, scale) = kl.LatticeEntropyModel(**options), latents((1, 100_000), 0.8, 12)
    data = layer.compress(y, loc, scale)
    error = np.mean(np.square(layer.decompress(data, loc, scale) - y))
    gap = 10 * np.log10(error * 4 ** (8 * len(data) / y.size) / stats.gmean(scale[0] ** 2))
    assert low < gap < high
    assert error == pytest.approx(1 / 12, rel=0.06)


@pytest.mark.parametrize("distribution", ["normal", "laplace"])
@pytest.mark.parametrize("size", [0.1, 0.3, 0.4, 0.6, 2, 50])
def test_the_default_is_never_worse_than_a_scalar(distribution, size, rng):
    y = getattr(rng, distribution)(0, size, (1, 20_000))
    ours, tuned, rounded = (
        cost(kl.LatticeEntropyModel(name, distribution=distribution), y, 0, size)
        for name in ("trellis", "Z", "round")
    )
    assert ours <= tuned <= rounded * 1.001


def test_every_shipped_table_is_a_distribution():
    settings = [("E8", 32), ("Z", 32), ("round", 32), *(("trellis", n) for n in PARITY_CHECKS)]
    for distribution in ("normal", "laplace"):
        for name, states in settings:
            table = kl.LatticeEntropyModel(name, states, distribution).tables.numpy().frequencies
            assert table.min() >= 1
            assert (2 * table.sum(-1) - table[..., 0] == 2**24).all()


def test_round_is_plain_rounding():
    y, loc, scale = latents((3, 200))
    y[0, :4], loc[0, :4] = [0.5, 1.5, -0.5, 2.5], 0
    values = kl.LatticeEntropyModel("round")(y, loc, scale)[0]
    np.testing.assert_array_equal(values, loc + np.round(y - loc))


@pytest.mark.parametrize("name", ["trellis", "E8"])
def test_every_mode_and_batching_gives_the_same_bits(name, tmp_path):
    layer, (y, loc, scale) = kl.LatticeEntropyModel(name), latents((3, 1500))
    inputs = [keras.Input((None,)) for _ in range(3)]
    model = keras.Model(inputs, layer(*inputs, step=0.7))
    values, nats = layer(y, loc, scale, step=0.7)
    reloaded(model, tmp_path).export(tmp_path / "exported", verbose=False)
    served = tf.saved_model.load(tmp_path / "exported")
    for run in (tf.function(model, jit_compile=True), served.serve):
        ours = run([tf.constant(part) for part in (y, loc, scale)])
        np.testing.assert_array_equal(ours[0], values)
        np.testing.assert_allclose(ours[1], nats, rtol=1e-6)
    np.testing.assert_array_equal(layer(y[1:2], loc[1:2], scale[1:2], step=0.7)[0], values[1:2])


@pytest.mark.parametrize(("name", "law"), [("normal", stats.norm), ("laplace", stats.laplace)])
@pytest.mark.parametrize("size", [0.3, 4.0, 1e5])
def test_the_training_rate_is_that_of_the_noisy_values(name, law, size, rng):
    y = law.rvs(0, size, (2, 20_000), random_state=rng)
    noisy = np.abs(y + rng.uniform(-0.5, 0.5, y.shape))
    expected = -np.log(law.sf(noisy - 0.5, 0, size) - law.sf(noisy + 0.5, 0, size)).mean()
    values, nats = kl.LatticeEntropyModel(distribution=name)(y, 0, size, training=True)
    np.testing.assert_array_equal(values, np.round(np.float32(y)))
    assert np.sum(nats) / y.size == pytest.approx(expected, abs=0.012)


def test_gradients_are_finite_and_lead_to_the_truth(rng):
    layer, y = kl.LatticeEntropyModel(), tf.Variable(rng.normal(2, 3, (4, 2000)), dtype=tf.float32)
    y[0, 0].assign(30_000)
    loc, scale = tf.Variable([[0.0], [4], [2], [2]]), tf.Variable([[3.0], [3], [0], [1e5]])
    with tf.GradientTape(persistent=True) as tape:
        values, nats = layer(y, loc, scale, training=True)
    to_y, to_loc, to_scale = (g.numpy() for g in tape.gradient(nats, [y, loc, scale]))
    assert to_loc[0] < 0 < to_loc[1]
    assert to_scale[2] < 0 < to_scale[3]
    np.testing.assert_allclose(to_y.sum(1), -to_loc[:, 0], rtol=1e-3, atol=1e-2)
    np.testing.assert_array_equal(tape.gradient(values, y), 1)


def test_a_learned_prior_trains_codes_and_reloads(rng, tmp_path):
    y = np.float32(rng.normal([0, 3, -1], [0.5, 6, 2], (256, 20, 3)))
    inputs, layer = keras.Input((20, 3)), kl.LatticeEntropyModel("E8")
    model = keras.Model(inputs, layer(inputs)[1])
    model.compile(keras.optimizers.Adam(0.1), lambda _, nats: nats)
    model.fit(y, np.zeros(256), epochs=15, verbose=0)
    assert np.sum(layer(y)[1]) == pytest.approx(
        np.sum(layer(y, [0, 3, -1], [0.5, 6, 2])[1]), rel=0.01
    )
    twin = reloaded(keras.Model(inputs, layer(inputs)), tmp_path).layers[-1]
    np.testing.assert_array_equal(twin.decompress(layer.compress(y)), layer(y)[0])


@EVERY_KIND
def test_adapt_fits_other_residuals_and_does_not_spoil_the_assumed_ones(name, rng, tmp_path):
    y, _, scale = latents((2, 30_000), 0.3, 8)
    for (fitting, held_out), least, most in [
        (scale * rng.normal(size=y.shape), -0.002, 0.002),
        (scale * rng.laplace(0, 1.5, y.shape), 0.03, 0.3),
    ]:
        layer = kl.LatticeEntropyModel(name)
        before, data = cost(layer, held_out, 0, scale[1]), layer.compress(held_out, 0, scale[1])
        layer.adapt(fitting, 0, scale[0])
        assert least < before - cost(layer, held_out, 0, scale[1]) < most
    with pytest.raises(kl.FormatError, match="tables"):
        layer.decompress(data, 0, scale[1])
    inputs = keras.Input((5,))
    twin = reloaded(keras.Model(inputs, layer(inputs, 0, 1)), tmp_path).layers[-1]
    assert twin.compress(y, 0, scale) == layer.compress(y, 0, scale)


def test_a_step_scales_everything():
    layer, (y, loc, scale) = kl.LatticeEntropyModel(), latents((2, 900))
    values, nats = layer(y, loc, scale)
    steps = np.float32([[4], [0.25]])
    scaled, same = layer(steps * y, steps * loc, steps * scale, step=steps)
    np.testing.assert_array_equal(scaled, steps * values)
    np.testing.assert_array_equal(same, nats)


def test_masked_passes_cover_each_value_once():
    layer, (y, loc, scale) = kl.LatticeEntropyModel(), latents((2, 6, 5, 4))
    black, early = np.indices((6, 5, 1)).sum(0) % 2 == 0, np.arange(4) < 1
    total = 0
    for mask in (early, black & ~early, (~black & ~early)[None]):
        unknown = np.where(mask, scale, np.nan)
        values = layer.decompress(layer.compress(y, loc, scale, mask), loc, unknown, mask)
        np.testing.assert_array_equal(values, layer(y, loc, scale, mask=mask)[0])
        total += values
    assert np.abs(total - y).max() < 1.3


def test_a_keras_mask_reaches_the_layer_beside_loc_and_scale():
    y, loc, scale = latents((2, 3, 16))
    y[:, 0] = 0
    assert not np.any(kl.LatticeEntropyModel()(keras.layers.Masking()(y), loc, scale)[0][:, 0])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": np.full((4, 4), np.nan)}, "`y` must be finite.*nan"),
        ({"y": np.full((4, 4), 3e6)}, "within 2,097,152 steps"),
        ({"loc": np.inf}, "`loc` must be finite"),
        ({"scale": -1.0}, "non-negative.*-1"),
        ({"scale": np.nan}, "`scale` must be finite"),
        ({"scale": np.ones(3)}, r"`scale.shape`.*\(4, 4\).*\(3,\)"),
        ({"loc": np.ones((2, 4, 4))}, "`loc.shape`"),
        ({"scale": None}, "`scale` must be given"),
        ({"step": 0}, "`step`"),
        ({"mask": np.ones(3, bool)}, "`mask.shape`"),
        ({"mask": np.ones(4, bool)}, "both the first and the last"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    layer = kl.LatticeEntropyModel()
    for method in (layer, layer.compress, layer.adapt):
        with pytest.raises(ValueError, match=message):
            method(**{"y": np.ones((4, 4)), "loc": 0.0, "scale": 1.0, **changes})


@pytest.mark.parametrize("options", [{"quantizer": "D4"}, {"states": 48}, {"distribution": "t"}])
def test_bad_settings_are_refused(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}` must be"):
        kl.LatticeEntropyModel(**options)


def test_xla_marks_what_it_cannot_refuse():
    run = tf.function(kl.LatticeEntropyModel("Z"), jit_compile=True)
    values, nats = run(
        tf.constant([[np.nan, 1], [1, 1], [1, 1]]), 0.0, tf.constant([[1.0], [-1], [1]])
    )
    assert np.isnan(values).tolist() == [[True, False], [True, True], [False, False]]
    assert np.isnan(nats).tolist() == [True, True, False]
