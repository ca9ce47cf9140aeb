"""What every public layer promises, on every back end."""

import contextlib
import copy
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import keras
import numpy as np
import pytest

import keras_lattice as kl
from tests.helpers import op_types, reloaded
from tests.portable.helpers import (
    BACKEND,
    as_numpy,
    compiled,
    framework,
    only_on,
    perturb,
    with_gradient,
)
from tests.portable.layers import LAYERS, TESTED_APART, functional, unseeded

X = np.float32(np.random.default_rng(0).normal(size=(4, 3, 16)))
# No two rows are alike, one is all masked, and one is not masked at all.
MASK = np.array([[0, 1, 1], [1, 0, 0], [0, 0, 0], [1, 1, 1]], bool)
WITH_NOISE = ["dithered", "modulus tokenizer", "levels tokenizer", "entropy model"]
slow = pytest.mark.slow


@pytest.fixture(params=LAYERS)
def create(request):
    return LAYERS[request.param]


def assert_same(actual, expected, atol=0.0):
    for left, right in zip(*map(keras.tree.flatten, (actual, expected)), strict=True):
        np.testing.assert_allclose(as_numpy(left), as_numpy(right), atol, atol, strict=True)


def call(layer, x, **options):
    """Calls a built layer and changes none of its state, as compiled code on JAX must."""
    state = (layer.trainable_variables, layer.non_trainable_variables)
    return layer.stateless_call(*([v.value for v in part] for part in state), x, **options)[0]


def test_the_contract_covers_every_public_layer():
    public = {getattr(kl, name) for name in kl.__all__}
    layers = {c for c in public if isinstance(c, type) and issubclass(c, keras.layers.Layer)}
    models = {c for c in layers if issubclass(c, keras.Model)}
    assert layers - models - TESTED_APART == {type(create()) for create in LAYERS.values()}


@slow
@pytest.mark.parametrize(("shape", "training"), [((0, 16), True), ((0, 3, 16), False)])
def test_symbolic_outputs_describe_real_ones_even_of_an_empty_batch(create, shape, training):
    layer = create()
    specs = layer(keras.KerasTensor(shape))
    outputs = compiled(lambda x: call(layer, x, training=training))(np.ones(shape, np.float32))
    for spec, output in zip(*map(keras.tree.flatten, (specs, as_numpy(outputs))), strict=True):
        assert (spec.shape, spec.dtype) == (output.shape, output.dtype.name)


@slow
@pytest.mark.parametrize(
    ("create", "training"),
    # The layers that draw noise have a second path.
    [(name, False) for name in LAYERS] + [(name, True) for name in WITH_NOISE],
    indirect=["create"],
)
def test_masked_positions_leak_nothing(create, training):
    layer = create()
    perturb(functional(layer))
    run = compiled(
        lambda x, mask: with_gradient(lambda x: call(layer, x, mask=mask, training=training), x)
    )
    outputs, gradient = as_numpy(run(np.where(MASK[..., None], X, np.nan), MASK))
    first = keras.tree.flatten(outputs)[0]
    assert not first[~MASK].any()
    assert not gradient[~MASK].any()
    assert np.isfinite(gradient).all()
    assert_same(run(X, MASK), (outputs, gradient))
    # The trellis's path runs through the kept positions, so there they depend on the mask.
    if not isinstance(layer, kl.LatticeEntropyModel):
        unmasked = keras.tree.flatten(as_numpy(run(X, np.ones_like(MASK))[0]))[0]
        assert_same(first[MASK], unmasked[MASK], 1e-6)


@slow
@pytest.mark.parametrize("policy", ["mixed_float16"], indirect=True)
def test_fit_trains_every_weight_through_masks_and_an_overflow(create, policy):
    class Model(keras.Model):
        def __init__(self):
            super().__init__()
            self.masking, self.layer = keras.layers.Masking(), create()
            self.dense = keras.layers.Dense(16, kernel_initializer=keras.initializers.Identity(4))

        def call(self, inputs, training=False):
            first, *others = keras.tree.flatten(self.layer(self.dense(self.masking(inputs))))
            if isinstance(self.layer, kl.LatticeEntropyModel):
                self.add_loss(keras.ops.mean(others[0]) / 100)  # Its prior learns from the nats.
            return first

    model, x = Model(), np.tile(X / 4 * MASK[..., None], (2, 1, 1))
    targets = np.ones(model(keras.KerasTensor(x.shape)).shape, np.float32)
    before = as_numpy([weight.value for weight in perturb(model).trainable_weights])
    x[0, 1] = 3e4  # Finite in float16, but not once it is multiplied by 4.
    optimizer = keras.optimizers.LossScaleOptimizer(keras.optimizers.SGD(0.1), initial_scale=4.0)

    def loss(true, found):
        return keras.ops.mean(keras.ops.reshape(keras.ops.abs(true - found), (4, 3, -1)), -1)

    model.compile(optimizer, loss, jit_compile=BACKEND == "jax")
    model.fit(x, targets, batch_size=4, shuffle=False, verbose=0)
    for old, weight in zip(before, model.trainable_weights, strict=True):
        assert np.isfinite(as_numpy(weight.value)).all(), weight.path
        assert not np.array_equal(as_numpy(weight.value), old), weight.path


@slow
@pytest.mark.parametrize("policy", ["mixed_bfloat16"], indirect=True)
def test_half_precision_saving_and_copying_change_nothing(create, policy, tmp_path):
    layer = create()
    assert type(layer).from_config(layer.get_config()).get_config() == layer.get_config()
    model = perturb(functional(layer))
    twins = [
        reloaded(model, tmp_path).layers[-1],
        copy.deepcopy(layer),
        pickle.loads(pickle.dumps(layer)),
    ]
    for twin in twins:
        assert twin.get_config() == layer.get_config()
        assert_same(twin.get_weights(), layer.get_weights())
    keras.config.set_dtype_policy("float32")
    plain = create()
    functional(plain).set_weights(model.get_weights())
    halves = keras.ops.cast(40 * X, "bfloat16")
    both = compiled(lambda x: (call(twins[0], x), call(plain, keras.ops.cast(x, "float32"))))
    assert_same(*both(halves))


def test_a_frozen_layer_has_nothing_to_train_even_after_loading(create, tmp_path):
    layer = create()
    frozen = type(layer).from_config({**layer.get_config(), "trainable": False})
    assert not functional(frozen).trainable_weights
    model = functional(layer)
    count, layer.trainable = len(model.trainable_weights), False
    loaded = reloaded(model, tmp_path)
    assert not loaded.trainable_weights
    loaded.layers[-1].trainable = True
    assert len(loaded.trainable_weights) == count


@slow
def test_a_sublayer_loads_as_frozen_or_as_quantised_as_it_was(tmp_path):
    inputs, tokenizer = keras.Input((3, 16)), kl.LatticeTokenizer(levels=(8, 5), blocks=1)
    model = keras.Model(inputs, tokenizer(kl.layers.GatedDense(16)(inputs)))
    tokenizer.project_out.trainable = False
    assert len(reloaded(model, tmp_path).trainable_weights) == 4
    model.quantize("int8")
    assert_same(compiled(reloaded(model, tmp_path))(X), compiled(model)(X))


@slow
@pytest.mark.parametrize("create", ["dithered", "autoregressive", "entropy model"], indirect=True)
def test_weights_loaded_into_a_traced_twin_give_the_same_outputs(create, tmp_path):
    saved, twin = perturb(functional(unseeded(create))), functional(unseeded(create))
    twin.predict_on_batch(X)
    saved.save_weights(tmp_path / "model.weights.h5")
    twin.load_weights(tmp_path / "model.weights.h5")
    assert_same(twin.predict_on_batch(X), compiled(lambda x: call(saved, x))(X), 1e-5)


@slow
def test_layers_chain_in_a_compiled_sequential_model():
    chain = [kl.LatticeQuantizer("D4", 0.1), kl.DitheredLattice("D4"), kl.LatticePrior("D4")]
    model = keras.Sequential([keras.Input((3, 16)), keras.layers.Dense(4), *chain])
    model.compile(keras.optimizers.SGD(0.03), lambda _, rate: rate, jit_compile=True)
    with contextlib.ExitStack() as stack:
        if BACKEND == "torch":  # Its last stage, which compiles C++, would take a minute.
            stack.enter_context(framework.compiler.set_stance(force_backend="aot_eager"))
        losses = model.fit(X, np.zeros((4, 3)), epochs=40, verbose=0).history["loss"]
    assert losses[-1] < losses[0] / 2


@slow
@only_on("tensorflow", "torch")
def test_threads_share_a_layer_and_keras_masks_pass_through_it(create):
    layer, x = create(), keras.layers.Masking()(X * MASK[..., None])
    expected = layer(x)
    assert_same(expected, layer(X, mask=MASK))
    first = keras.tree.flatten(expected)[0]
    assert_same(first._keras_mask, MASK)
    with ThreadPoolExecutor(2) as pool:
        for outputs in pool.map(layer, [x] * 3):
            assert_same(outputs, expected)


def test_a_keras_mask_survives_the_cast_from_half_precision(create):
    layer, x = create(), keras.layers.Masking(dtype="bfloat16")(X * MASK[..., None])
    assert_same(layer(x), layer(keras.ops.cast(x, "float32"), mask=MASK))


@slow
@only_on("tensorflow")
def test_xla_and_a_saved_model_agree_with_eager_calls_for_unknown_shapes(create, tmp_path):
    model = perturb(functional(create()))
    expected, signature = model(X), [framework.TensorSpec([None, None, 16])]
    assert_same(framework.function(model, signature, jit_compile=True)(X), expected, 1e-5)
    model.export(tmp_path / "exported", verbose=False)
    served = framework.saved_model.load(tmp_path / "exported")
    assert_same(served.serve(X), expected, 1e-5)


@slow
@only_on("tensorflow")
def test_a_replica_never_waits_for_a_check(create, strategy):
    with strategy.scope():
        model = functional(create())
    step = framework.function(lambda: strategy.run(model, (X,)), autograph=False)
    assert "Assert" not in op_types(step.get_concrete_function())


def test_a_mask_never_enlarges_the_inputs(create):
    layer = create()
    for inputs, wrong in ((X, MASK.T), (X[:1], MASK), (X, np.ones((4, 3, 16, 2)))):
        with pytest.raises(ValueError, match=r"mask\.shape"):
            compiled(lambda x, mask: layer(x, mask=mask))(inputs, wrong)


@slow
@only_on("tensorflow", "torch")
def test_a_mask_may_have_axes_of_one_and_any_type(create):
    layer = create()
    for mask, meant in ((MASK[..., None], MASK), (MASK[:1], MASK[[0] * 4]), (1.0 * MASK, MASK)):
        assert_same(layer(X, mask=mask), layer(X, mask=meant))


def test_keras_masks_reach_a_prior_that_is_given_a_scale():
    inputs = keras.Input((3, 16))
    dithered = kl.DitheredLattice("Z", learn_scale=True, return_scale=True)
    latents, scale = dithered(keras.layers.Masking()(inputs))
    model = keras.Model(inputs, kl.LatticePrior("Z", "laplace")(latents, scale=scale))
    rates = as_numpy(compiled(model)(X * MASK[..., None]))
    np.testing.assert_array_equal(rates > 0, MASK)


def test_the_scale_of_a_masked_position_is_ignored():
    prior, scale = kl.LatticePrior("Z", "laplace"), np.float32(np.where(MASK, 1, np.nan))[..., None]
    prior.build(X.shape)
    run = compiled(lambda s: with_gradient(lambda s: prior(X, scale=s, mask=MASK), s))
    assert all(np.isfinite(part).all() for part in as_numpy(run(scale)))


@pytest.mark.parametrize("kind", [kl.LatticeQuantizer, kl.DitheredLattice, kl.LatticePrior])
def test_channels_may_come_first(kind):
    first = kind("Z2", scale=np.linspace(0.5, 1, 8), data_format="channels_first")
    last = kind.from_config({**first.get_config(), "data_format": "channels_last"})
    spec = first(keras.KerasTensor((4, 16, 3)))
    functional(last).set_weights(perturb(first).get_weights())
    run = compiled(lambda x: (first(keras.ops.swapaxes(x, 1, 2), mask=MASK), last(x, mask=MASK)))
    ours, theirs = as_numpy(run(X))
    assert spec.shape == ours.shape
    assert_same(ours.swapaxes(1, -1), theirs, 1e-6)
    if kind is kl.DitheredLattice:
        decode = compiled(lambda x: first.decode(first.encode(x)))
        assert_same(as_numpy(decode(X.swapaxes(1, 2))) * MASK[:, None], ours)


@pytest.mark.parametrize("kind", [kl.LatticeQuantizer, kl.DitheredLattice, kl.LatticePrior])
def test_an_ignored_image_data_format_gets_a_warning(kind):
    keras.config.set_image_data_format("channels_first")
    try:
        with pytest.warns(UserWarning, match="data_format"):
            kind("E8").build((2, 8, 8, 8))
        with warnings.catch_warnings(action="error"):
            kind("E8").build((2, 8))
            kind("E8", data_format="channels_last").build((2, 8, 8, 8))
    finally:
        keras.config.set_image_data_format("channels_last")


def test_half_precision_cannot_be_forced_on_a_layer_or_its_codes():
    layer = kl.DitheredLattice("Z")
    layer.dtype_policy = "mixed_bfloat16"
    assert layer.compute_dtype == "float32"
    with pytest.raises(ValueError, match=r"codes\.dtype"):
        layer.decode(np.ones((1, 1), np.float16))


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e7])
def test_an_outlier_is_an_error_at_inference_and_nan_in_training(value):
    layer, x = kl.LatticeQuantizer("Z"), np.float32([[value], [1.2]])
    with pytest.raises(ValueError, match=r"finite and below 2\^22"):
        layer(x)
    np.testing.assert_array_equal(as_numpy(layer(x, training=True)), [[np.nan], [1]])


@slow
def test_a_compiled_step_sees_a_new_seed():
    layer = kl.DitheredLattice("Z", seed=1)
    model = functional(layer)
    old = model.predict(X, verbose=0)
    layer.seed = 2**40
    new = model.predict(X, verbose=0)
    assert not np.array_equal(new, old)
    assert_same(new, compiled(kl.DitheredLattice("Z", seed=2**40))(X))


@pytest.mark.parametrize("name", ["GatedDense", "PixelShuffle", "ResidualBlock"])
def test_building_blocks_match_numpy(name):
    layer = getattr(kl.layers, name)(*[5] * (name == "GatedDense"))
    x = X[None]
    layer.build(x.shape)
    if name == "GatedDense":
        kernel, bias = layer.get_weights()
        gates, values = np.split(x @ kernel + bias, 2, -1)
        expected = np.maximum(values, 0) / (1 + np.exp(-gates))
    elif name == "PixelShuffle":
        expected = x.reshape(1, 4, 3, 2, 2, 4).swapaxes(2, 3).reshape(1, 8, 6, 4)
    else:
        expected = x
    assert_same(compiled(layer)(x), expected, 1e-6)


def test_a_size_that_the_lattice_does_not_divide_is_refused():
    for kind in (kl.LatticeQuantizer, kl.DitheredLattice, kl.LatticePrior, kl.LatticeTokenizer):
        with pytest.raises(ValueError, match=r"multiple of 8, the dimension of E8.*12"):
            kind("E8")(np.zeros((2, 12)))


@pytest.mark.parametrize("scale", [0, -1.0, np.nan, "1", [1.0, 2.0, 3.0], []])
def test_bad_scales_are_refused(scale):
    with pytest.raises(ValueError, match="`scale` must be"):
        kl.LatticeQuantizer("E8", scale)(np.zeros((2, 16)))


@slow
@only_on("tensorflow", "jax")
def test_a_tensor_of_another_framework_gets_advice():
    import torch

    x = torch.ones(2, 16, requires_grad=True)
    calls = [create() for create in LAYERS.values()] + [kl.GDN(), kl.DitheredLattice("Z").encode]
    for function in (*calls, kl.get_lattice("Z16").quantize):
        with pytest.raises(TypeError, match="KERAS_BACKEND=torch"):
            function(x)
    # A tensor that Keras can read as an array has always been taken.
    with pytest.warns(UserWarning, match="KERAS_BACKEND=torch"):
        assert_same(kl.LatticeQuantizer("Z")(x.detach()), np.ones((2, 16), np.float32))


def test_a_row_with_its_own_seed_gets_the_dither_that_it_would_get_alone():
    layer, ids = kl.DitheredLattice("Z"), np.array([17, 2**62 + 1, 4, 2**40])
    layer.build(X.shape)
    alone = compiled(lambda x: [layer.encode(x[None, i], int(ids[i])) for i in range(4)])(X)
    codes = compiled(lambda x: layer.encode(x, ids))(X)
    assert_same(codes, np.concatenate(as_numpy(alone)))
    traced = compiled(layer.encode)(X[::2], keras.ops.convert_to_tensor(ids[::2], "int32"))
    assert_same(traced, as_numpy(codes)[::2])
    code = kl.Code(codes, ids)
    assert np.abs(as_numpy(compiled(lambda: layer.decode(code))()) - X).max() <= 0.5
