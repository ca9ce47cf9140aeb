"""What only TensorFlow does with the layer. tests/portable and tests/runtime hold the rest."""

import keras
import numpy as np
import pytest
import tensorflow as tf

import keras_lattice as kl
from tests.common import latents
from tests.helpers import reloaded


@pytest.mark.slow
def test_an_adapted_model_is_saved_and_served_for_any_shape(tmp_path):
    layer, (y, loc, scale) = kl.LatticeEntropyModel(), latents((3, 1500))
    layer.adapt(2 * y, loc, scale)
    inputs = [keras.Input((None,)) for _ in range(3)]
    model = reloaded(keras.Model(inputs, layer(*inputs, step=0.7)), tmp_path)
    assert model.layers[-1].compress(y, loc, scale) == layer.compress(y, loc, scale)
    model.export(tmp_path / "exported", verbose=False)
    exported = tf.saved_model.load(tmp_path / "exported")
    serve = exported.serve
    for part in (np.s_[:], np.s_[1:2, :5], np.s_[:0]):
        values, nats = layer(y[part], loc[part], scale[part], step=0.7)
        served = serve([y[part], loc[part], scale[part]])
        np.testing.assert_array_equal(served[0], values)
        np.testing.assert_allclose(served[1], nats, rtol=1e-6)
    with pytest.raises(tf.errors.InvalidArgumentError, match="`scale` must be"):
        serve([y, loc, -scale])


def test_gradients_are_finite_and_lead_to_the_truth(rng):
    layer, y = kl.LatticeEntropyModel(), tf.Variable(rng.normal(2, 3, (4, 2000)), dtype=tf.float32)
    y[:, 0].assign([30_000, 2, 2e6, 2])
    loc, scale = tf.Variable([[0.0], [4], [2], [2]]), tf.Variable([[3.0], [3], [0], [1e5]])
    with tf.GradientTape(persistent=True) as tape:
        values, nats = layer(y, loc, scale, training=True)
        searched = layer(y, loc, scale, mask=np.eye(4, 2000))[0]
    to_y, to_loc, to_scale = (g.numpy() for g in tape.gradient(nats, [y, loc, scale]))
    assert to_loc[0] < 0 < to_loc[1]
    assert to_scale[2] < 0 < to_scale[3]
    np.testing.assert_allclose(to_y.sum(1), -to_loc[:, 0], rtol=1e-3, atol=1e-2)
    np.testing.assert_array_equal(tape.gradient(values, y), 1)
    np.testing.assert_array_equal(tape.gradient(searched, y), np.eye(4, 2000))


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": np.full((4, 4), 3e6)}, "within 2,097,152 steps"),
        ({"scale": np.ones(3)}, r"`scale.shape`.*\(4, 4\).*\(3,\)"),
        ({"loc": np.ones((2, 4, 4))}, "`loc.shape`"),
        ({"scale": None}, "`scale` must be given"),
        ({"step": 0}, "`step`"),
        ({"mask": np.ones(3, bool)}, "`mask.shape`"),
        ({"mask": np.ones(4, bool)}, "both the first and the last"),
    ],
)
def test_bad_arguments_are_refused(changes, message, training):
    arguments = {"y": np.ones((4, 4)), "loc": 0.0, "scale": 1.0, **changes}
    with pytest.raises(ValueError, match=message):
        kl.LatticeEntropyModel()(**arguments, training=training)


@pytest.mark.parametrize("options", [{"states": 48}, {"data_format": "NCHW"}])
def test_bad_settings_are_refused(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}` must be"):
        kl.LatticeEntropyModel(**options)


def test_a_prior_warns_that_it_ignores_keras_image_data_format(monkeypatch):
    monkeypatch.setattr(keras.config, "image_data_format", lambda: "channels_first")
    with pytest.warns(UserWarning, match="data_format"):
        kl.LatticeEntropyModel()(np.zeros((2, 3, 8, 8)))


def test_a_float64_layer_keeps_its_precision_in_a_graph_and_in_bytes():
    layer, y = kl.LatticeEntropyModel("round", dtype="float64"), 1e9 + np.arange(8.0)[None] / 3
    expected = 1e9 + 0.1 + np.round(y - 1e9 - 0.1)
    restored = layer.decompress(layer.compress(y, 1e9 + 0.1, 2.0), 1e9 + 0.1, 2.0)
    for values in (restored, tf.function(layer)(tf.constant(y), 1e9 + 0.1, 2.0)[0]):
        np.testing.assert_array_equal(values, expected, strict=True)


def test_xla_marks_what_it_cannot_refuse():
    run = tf.function(kl.LatticeEntropyModel("round"), jit_compile=True)
    values, nats = run(
        tf.constant([[np.nan, 1], [1, 1], [1, 1]]), 0.0, tf.constant([[1.0], [-1], [1]])
    )
    assert np.isnan(values).tolist() == [[True, False], [True, True], [False, False]]
    assert np.isnan(nats).tolist() == [True, True, False]


def test_a_dataset_is_coded_as_its_array_is():
    layer, y = kl.LatticeEntropyModel(), latents((6, 40))[0]
    assert layer.compress(tf.data.Dataset.from_tensor_slices(y).batch(4)) == layer.compress(y)


def test_the_first_releases_parts_still_make_the_same_bytes():
    from keras_lattice.entropy import arrays, fitting, quantizer, stacks, stream, tables

    y, _, scale = latents((2, 300))
    parts = quantizer.Quantizer(
        quantizer.get_code("trellis", 32), tables.default_tables("trellis32", "normal")
    )
    plan = parts.plan(arrays.as_rows(scale), np.ones(y.shape, bool))
    coding = stream.Stream(parts, plan, np.uint32(y.shape).tobytes() + np.float32(1).tobytes())
    symbols, layer = coding.quantize(y), kl.LatticeEntropyModel()
    assert coding.write(symbols) == layer.compress(y, 0, scale)[3:]
    np.testing.assert_array_equal(coding.read(coding.write(symbols)), symbols)
    np.testing.assert_array_equal(coding.reconstruct(symbols) / 256, layer(y, 0, scale)[0])
    assert fitting.measure(parts, y, plan)[1].sum() == y.size

    coded, stack = np.asarray(plan.coded) > 0, stacks.sealed_stack(1)
    cosets, odds = (
        (2 * symbols.kinds - 2 + symbols.values % 2)[coded],
        np.full((coded.sum(), 2), 99),
    )
    parts.code.write(stack, cosets, odds, coded.sum(1))
    np.testing.assert_array_equal(parts.code.read(stack, odds, coded.sum(1)), cosets)
