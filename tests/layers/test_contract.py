"""What every layer promises."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import keras
import numpy as np
import pytest
import tensorflow as tf

import keras_lattice as kl
from tests.helpers import op_types, perturb, reloaded

LAYERS = {
    "quantizer": lambda: kl.LatticeQuantizer("E8", [0.5, 0.3]),
    "dithered": lambda: kl.DitheredLattice("E8", 0.5, learn_scale=True, seed=1),
    "dithered with scale": lambda: kl.DitheredLattice("BW16", return_scale=True, seed=1),
    "autoregressive": lambda: kl.LatticePrior("E8", hidden_units=20),
    "factorized": lambda: kl.LatticePrior("D4", "factorized", scale=0.5),
    "laplace": lambda: kl.LatticePrior("Z", "laplace"),
    "theta": lambda: kl.LatticePrior("A2", "theta", max_norm=20),
    "tokenizer": lambda: kl.LatticeTokenizer("E8", 4, track_usage=True),
    "uneven tokenizer": lambda: kl.LatticeTokenizer("E8", (8, 8, 4, 4, 4, 4, 2, 2)),
    "projecting tokenizer": lambda: kl.LatticeTokenizer(
        "D4", 3, blocks=1, stages=2, relaxation="dither"
    ),
    "levels tokenizer": lambda: kl.LatticeTokenizer(levels=(8, 8, 4, 4, 4, 4, 2, 2)),
    "staged levels tokenizer": lambda: kl.LatticeTokenizer(
        levels=(8, 5, 5), blocks=2, stages=2, stage_dropout=0.5, return_tokens=False
    ),
    "trellis entropy model": lambda: kl.LatticeEntropyModel(states=4),
    "E8 entropy model": lambda: kl.LatticeEntropyModel("E8", distribution="laplace"),
}
# These differ from another entry in arithmetic alone, so the slowest tests leave them out.
VARIANTS = {"dithered with scale", "factorized", "uneven tokenizer", "levels tokenizer"}
slow = pytest.mark.parametrize("create", sorted(set(LAYERS) - VARIANTS), indirect=True)


@pytest.fixture(params=LAYERS)
def create(request):
    return LAYERS[request.param]


@pytest.fixture
def x(rng):
    return rng.normal(size=(4, 3, 16)).astype(np.float32)


def functional(layer):
    inputs = keras.Input((None, 16))
    return perturb(keras.Model(inputs, layer(inputs)))


def assert_same(actual, expected, atol=1e-4):
    for left, right in zip(*map(keras.tree.flatten, (actual, expected)), strict=True):
        np.testing.assert_allclose(left, right, atol=atol, rtol=1e-5)


@pytest.mark.parametrize(
    ("shape", "training"),
    [((5, 16), False), ((2, 1, 3, 16), True), ((0, 16), True), ((0, 3, 16), False)],
)
def test_symbolic_outputs_describe_real_ones(create, shape, training):
    layer = create()
    specs, outputs = layer(keras.KerasTensor(shape)), layer(np.ones(shape), training=training)
    for spec, output in zip(*map(keras.tree.flatten, (specs, outputs)), strict=True):
        assert (spec.shape, spec.dtype) == (tuple(output.shape), output.dtype.name)


def test_xla_agrees_for_unknown_shapes(create, x):
    model = functional(create())
    compiled = tf.function(
        model, input_signature=[tf.TensorSpec([None, None, 16])], jit_compile=True
    )
    assert_same(compiled(x), model(x))


@slow
def test_trains_in_a_subclassed_model(create, x):
    class Model(keras.Model):
        def __init__(self):
            super().__init__()
            self.dense, self.layer = keras.layers.Dense(16), create()

        def call(self, inputs):
            return keras.tree.flatten(self.layer(self.dense(inputs)))[0]

    model = Model()
    targets = np.zeros(model(x).shape)
    before = model.dense.get_weights()[0]
    model.compile("sgd", "mse", jit_compile=False)
    assert np.isfinite(model.fit(x, targets, verbose=0).history["loss"]).all()
    assert not np.array_equal(model.dense.get_weights()[0], before)
    assert np.isfinite(model.dense.get_weights()[0]).all()


def test_layers_chain_in_a_sequential_model_under_xla(x):
    chain = [
        keras.layers.Dense(8),
        kl.LatticeQuantizer("D4", 0.1),
        kl.DitheredLattice("E8"),
        kl.LatticePrior("E8"),
    ]
    model = keras.Sequential(chain)
    model.compile(keras.optimizers.Adam(0.03), lambda _, rate: rate, jit_compile=True)
    losses = model.fit(np.tile(x, (8, 1, 1)), np.zeros((32, 3)), epochs=20, verbose=0).history[
        "loss"
    ]
    assert losses[-1] < losses[0] / 2


@pytest.mark.parametrize("policy", ["mixed_float16", "mixed_bfloat16"], indirect=True)
def test_half_precision_changes_nothing(create, x, policy):
    layer = create()
    model = functional(layer)
    twin = functional(type(layer).from_config({**layer.get_config(), "dtype": "float32"}))
    twin.set_weights(model.get_weights())
    halves = tf.cast(40 * x, policy.removeprefix("mixed_"))
    assert_same(layer(halves), twin(tf.cast(halves, tf.float32)), atol=0)
    assert keras.tree.flatten(layer(halves, training=True))[0].dtype == tf.float32


@pytest.mark.parametrize("training", [False, True])
def test_masked_positions_leak_nothing(create, x, training):
    layer, mask = create(), np.arange(12).reshape(4, 3) % 3 > 0
    clean = keras.tree.flatten(layer(x))[0].numpy()
    if getattr(layer, "quantizer", "") == "trellis":  # Its path runs through the kept positions.
        clean[mask] = np.reshape(layer(x[mask].reshape(4, 2, 16))[0], (8, 16))
    poisoned = tf.Variable(np.where(mask[..., None], x, np.nan))
    with tf.GradientTape() as tape:
        outputs = keras.tree.flatten(layer(poisoned, mask=mask, training=training))[0]
    gradient = tape.gradient(outputs, poisoned).numpy()
    assert not outputs.numpy()[~mask].any()
    assert not gradient[~mask].any()
    assert np.isfinite(gradient).all()
    if not training:
        assert_same(outputs.numpy()[mask], clean[mask])


def test_keras_masks_pass_through(create, x):
    x[:, 0] = 0
    outputs = keras.tree.flatten(create()(keras.layers.Masking()(x)))[0]
    assert not outputs.numpy()[:, 0].any()
    np.testing.assert_array_equal(outputs._keras_mask, x.any(-1))


@slow
def test_saves_reloads_and_exports(create, x, tmp_path):
    layer = create()
    assert type(layer).from_config(layer.get_config()).get_config() == layer.get_config()
    model = functional(layer)
    loaded = reloaded(model, tmp_path)
    assert_same(loaded(x), model(x), atol=0)
    loaded.export(tmp_path / "exported", verbose=False)
    served = tf.saved_model.load(tmp_path / "exported")
    assert_same(served.serve(x), model(x))


@slow
def test_weights_loaded_into_a_traced_twin_give_the_same_outputs(create, x, tmp_path):
    def unseeded():
        layer = create()
        config = layer.get_config()
        return functional(
            type(layer).from_config(config | ({"seed": None} if "seed" in config else {}))
        )

    saved, rebuilt = unseeded(), unseeded()
    rebuilt.predict(x, verbose=0)
    saved.save_weights(tmp_path / "model.weights.h5")
    rebuilt.load_weights(tmp_path / "model.weights.h5")
    assert_same(rebuilt.predict(x, verbose=0), saved(x))


def test_a_frozen_layer_has_nothing_to_train_even_after_loading(create, tmp_path):
    layer = create()
    assert not functional(
        type(layer).from_config({**layer.get_config(), "trainable": False})
    ).trainable_weights
    model = functional(layer)
    count, layer.trainable = len(model.trainable_weights), False
    loaded = reloaded(model, tmp_path)
    assert not loaded.trainable_weights
    loaded.layers[-1].trainable = True
    assert len(loaded.trainable_weights) == count


def test_a_sublayer_loads_as_frozen_or_as_quantised_as_it_was(x, tmp_path):
    inputs, tokenizer = keras.Input((3, 16)), kl.LatticeTokenizer(blocks=1)
    model = keras.Model(inputs, tokenizer(kl.layers.GatedDense(16)(inputs)))
    tokenizer.project_out.trainable = False
    assert len(reloaded(model, tmp_path).trainable_weights) == 4
    model.quantize("int8")
    assert_same(reloaded(model, tmp_path)(x), model(x), atol=0)


@slow
def test_copies_and_threads_give_the_same_outputs(create, x):
    layer = create()
    functional(layer)
    expected = layer(x)
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert_same(twin(x), expected, atol=0)
    with ThreadPoolExecutor(2) as pool:
        for outputs in pool.map(layer, [x] * 3):
            assert_same(outputs, expected, atol=0)


def test_a_mask_may_be_smaller_but_never_enlarges(create, x):
    layer, mask = create(), np.arange(12).reshape(4, 3) % 3 > 0
    expected = layer(x, mask=mask)
    for same in (mask[..., None], mask[:1], mask.astype(np.float32)):
        for ours, theirs in zip(
            *map(keras.tree.flatten, (layer(x, mask=same), expected)), strict=True
        ):
            np.testing.assert_array_equal(ours, theirs, strict=True)
    for inputs, wrong in ((x, mask.T), (x[:1], mask), (x, np.ones((4, 3, 16, 2)))):
        with pytest.raises(ValueError, match=r"mask\.shape"):
            layer(inputs, mask=wrong)


def test_a_replica_never_waits_for_a_check(create, x, strategy):
    with strategy.scope():
        model = functional(create())
    step = tf.function(lambda: strategy.run(model, (x,)))
    assert "Assert" not in op_types(step.get_concrete_function())


def test_a_size_that_the_lattice_does_not_divide_is_refused():
    for create in (kl.LatticeQuantizer, kl.DitheredLattice, kl.LatticePrior, kl.LatticeTokenizer):
        with pytest.raises(ValueError, match=r"multiple of 8, the dimension of E8.*12"):
            create("E8")(np.zeros((2, 12)))


@pytest.mark.parametrize("scale", [0, -1.0, np.nan, "1", [1.0, 2.0, 3.0], []])
def test_bad_scales_are_refused(scale):
    with pytest.raises(ValueError, match="`scale` must be"):
        kl.LatticeQuantizer("E8", scale)(np.zeros((2, 16)))
