import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers, ops
from scipy import special

import keras_lattice as kl
from keras_lattice.compression import reproducible
from keras_lattice.compression._exact import activations, functions
from keras_lattice_runtime._klt import arithmetic
from tests.compression.networks import Attention, MaskedConv, filled, numbers

SHAPE = (5, 6, 4)
FIRST = {"data_format": "channels_first"}


def examples(shape=SHAPE, seed=0):
    """Three examples of very different sizes, which must not share their rounding."""
    return (numbers((3, *shape), seed).T * np.float32([0.1, 1, 3])).T


def model_of(body, shape=SHAPE):
    inputs = keras.Input(shape)
    return filled(keras.Model(inputs, body(inputs)))


def assert_copied(network, x, expected=None):
    """The copy agrees with Keras, and gives an example the same bits alone as in a batch."""
    exact = reproducible(network)
    found, expected = exact(x), network(x) if expected is None else expected
    last = exact(keras.tree.map_structure(lambda values: values[2:], x))
    keras.tree.assert_same_structure(found, expected)
    for ours, theirs, alone in zip(*map(keras.tree.flatten, (found, expected, last)), strict=True):
        assert (ours.dtype, ours.shape) == (np.float32, theirs.shape)
        np.testing.assert_allclose(ours, np.asarray(theirs, np.float32), atol=1e-4, rtol=3e-3)
        np.testing.assert_array_equal(ours[2:], alone)


def side_by_side(steps):
    return lambda x: [step(x) for step in steps]


def convolutions(rank, **common):
    conv, transposed = (getattr(layers, f"Conv{rank}D{end}") for end in ("", "Transpose"))
    geometries = [(3, 1, "same"), (3, 2, "same"), (4, 2, "same"), (1, 2, "same"), (2, 3, "valid")]
    geometries.append(((2, 3, 1)[:rank], (1, 2, 2)[:rank], "valid"))
    found = [kind(3, *geometry, **common) for kind in (conv, transposed) for geometry in geometries]
    for padding in ("same", "valid"):
        found += [conv(3, 2, 1, padding, dilation_rate=3, use_bias=False, **common)]
        found += [
            transposed(3, size, 3, padding, output_padding=extra, **common)
            for size, extra in ((5, 1), (4, 2), (3, 0))
        ]
    return found


def depthwise(rank, **common):
    kind, separable = (getattr(layers, f"{name}Conv{rank}D") for name in ("Depthwise", "Separable"))
    return [
        kind(3, 2, "same", depth_multiplier=2, **common),
        kind(2, dilation_rate=2, activation="silu", **common),
        separable(3, 3, 2, "same", depth_multiplier=2, **common),
    ]


def grids(rank, **common):
    def create(name, *args, **kwargs):
        return getattr(layers, f"{name}{rank}D")(*args, **kwargs, **common)

    margins = ((1, 0), (0, 2), (1, 1))[:rank] if rank > 1 else (1, 2)
    return [
        *(create(name, 3, 2, "same") for name in ("MaxPooling", "AveragePooling")),
        *(create(name, 2) for name in ("MaxPooling", "AveragePooling", "UpSampling")),
        *(create(name, margins) for name in ("ZeroPadding", "Cropping")),
        create("GlobalAveragePooling", keepdims=True),
        create("GlobalMaxPooling"),
    ]


@pytest.mark.slow
@pytest.mark.parametrize("rank", [1, 2, 3])
def test_convolutions_and_pools_match_keras_in_each_rank(rank):
    shape = (*(5, 6, 4)[:rank], 4)
    steps = [*convolutions(rank), *grids(rank), *(depthwise(rank) if rank < 3 else [])]
    assert_copied(model_of(side_by_side(steps), shape), examples(shape))


def test_channels_first_is_channels_last_transposed():
    """TensorFlow cannot run all of these on a processor, so their twins are compared."""

    def steps(**common):
        bilinear = layers.UpSampling2D((2, 3), interpolation="bilinear", **common)
        others = [bilinear, kl.GDN(**common), layers.Flatten(**common)]
        return [*convolutions(2, **common), *depthwise(2, **common), *grids(2, **common), *others]

    last = model_of(side_by_side(steps()))
    first = model_of(side_by_side(steps(**FIRST)), (4, 5, 6))
    x = examples()
    pairs = zip(reproducible(first)(np.moveaxis(x, -1, 1)), reproducible(last)(x), strict=True)
    for ours, theirs in pairs:
        np.testing.assert_array_equal(np.moveaxis(ours, 1, -1), theirs)


@pytest.mark.parametrize("groups", [2, 4])
def test_a_grouped_convolution_is_one_with_a_block_diagonal_kernel(groups):
    grouped, x = model_of(layers.Conv2D(8, 3, 2, "same", groups=groups)), examples()
    kernel, bias = grouped.get_weights()
    same_group = (np.arange(4) * groups // 4)[:, None] == np.arange(8) * groups // 8
    full = model_of(layers.Conv2D(8, 3, 2, "same"))
    full.set_weights([np.tile(kernel, (1, 1, groups, 1)) * same_group, bias])
    assert_copied(grouped, x, full(x))


@pytest.mark.parametrize("padding", ["same", "valid"])
def test_a_dilated_transposed_convolution_is_one_with_a_spread_kernel(padding):
    dilated, x = model_of(layers.Conv2DTranspose(3, 2, 1, padding, dilation_rate=3)), examples()
    kernel, bias = dilated.get_weights()
    spread, plain = np.zeros((4, 4, 3, 4)), model_of(layers.Conv2DTranspose(3, 4, 1, padding))
    spread[::3, ::3] = kernel
    plain.set_weights([spread, bias])
    assert_copied(dilated, x, plain(x))


def test_every_activation_matches_keras_as_a_setting_and_as_an_op():
    names = [*activations.ELEMENTWISE, *activations.ALONG_AN_AXIS]
    names = [name for name in names if name != "threshold" and hasattr(keras.activations, name)]
    steps = [layers.Activation(name) for name in names]
    steps += [getattr(ops, name) for name in names if hasattr(ops, name)]
    steps += [
        lambda x: ops.threshold(x, 0.5, -1.0),
        lambda x: ops.elu(x, 0.5) + ops.celu(x, 2.0) + ops.leaky_relu(x, 0.3),
        lambda x: keras.activations.relu(x, 0.1, 2.0, -0.5),
        layers.Dense(3, lambda x: x * ops.sigmoid(1.702 * x)),
        layers.Dense(3, layers.LeakyReLU(0.1)),
    ]
    assert_copied(model_of(side_by_side(steps)), 3 * examples())


def test_other_layers_match_keras():
    steps = [
        *(layers.BatchNormalization(axis) for axis in (-1, 1, 3)),
        layers.BatchNormalization(center=False, scale=False),
        *(layers.LayerNormalization(axis) for axis in (-1, 1, [1, 3])),
        *(kl.GDN(inverse, power) for inverse in (False, True) for power in (1, 2)),
        layers.ELU(0.5),
        layers.GaussianNoise(1.0),
        layers.GroupNormalization(2),
        layers.PReLU(shared_axes=[1, 2]),
        layers.Permute((3, 1, 2)),
        layers.ReLU(2.0, 0.1, 0.5),
        layers.Rescaling([1, 2, 3, 4], -1),
        layers.Softmax([1, 2]),
        layers.UpSampling2D((2, 3), interpolation="bilinear"),
        kl.layers.GatedDense(3),
        kl.layers.PixelShuffle(),
        kl.layers.ResidualBlock(),
        lambda x: layers.Conv1D(2, 3, 1, "causal", dilation_rate=2)(layers.Reshape((-1, 4))(x)),
        lambda x: layers.Embedding(4, 2)(ops.cast(ops.abs(x), "int32")),
        lambda x: layers.Multiply()([x, layers.GlobalMaxPooling2D()(x)]),
        *(
            lambda x, kind=kind: kind()([x, ops.square(x)])
            for kind in (layers.Average, layers.Maximum, layers.Minimum, layers.Subtract)
        ),
    ]
    assert_copied(model_of(side_by_side(steps)), examples())


def test_ops_match_keras():
    kernel, matrix = numbers((3, 3, 4, 4)) / 4, numbers((4, 3))

    def body(x):
        size = ops.abs(x) + 0.25
        return [
            [2 - x * x / size + (-x), x**2, size**-1.5, 2.0**x, x**-3.0 * x**4, x @ matrix],
            [x // 0.75, x % 0.75, ops.where((x > 0) & ~(x >= 1), x, 0.5), ops.clip(x, -1, 0.5)],
            [f(size) for f in (ops.sqrt, ops.rsqrt, ops.log, ops.log1p, ops.log2, ops.log10)],
            [f(x) for f in (ops.exp, ops.expm1, ops.exp2, ops.erf, ops.sign, ops.round, ops.floor)],
            [f(x) for f in (ops.ones_like, ops.zeros_like, ops.stop_gradient, ops.tril, ops.triu)],
            [f(x, (1, -1)) for f in (ops.sum, ops.mean, ops.max, ops.amin, ops.var, ops.std)],
            [*ops.split(x, 2, -1), *ops.split(x, [1, 3], 2), *ops.unstack(x, axis=3)],
            [x[..., :2], x[:, ::2, None, -1], ops.take(x, np.array([2, 0]), 2), ops.flip(x, 1)],
            [ops.concatenate([x, size], 1), ops.stack([x, size], -1), ops.roll(x, 2, 2)],
            [ops.reshape(x, (-1, 30, 4)), ops.transpose(x, (0, 3, 1, 2)), ops.moveaxis(x, 1, 3)],
            [ops.squeeze(ops.expand_dims(x, 2), 2), ops.tile(x, (1, 2, 1, 1)), ops.repeat(x, 2, 1)],
            [ops.pad(x, ((0, 0), (1, 2), (2, 0), (0, 0)), m) for m in ("constant", "reflect")],
            [ops.cumsum(x, 2), ops.einsum("...c,cd->...d", x, matrix), ops.max_pool(x, 2)],
            [
                ops.conv(x, kernel, 2),
                ops.conv_transpose(x, kernel, 2),
                ops.depthwise_conv(x, kernel),
            ],
            [ops.separable_conv(x, kernel[..., :1], kernel[:1, :1]), ops.average_pool(x, 2, 1)],
            [kl.compression.scale_from_index(10 * x), ops.cast(x > 0, "float32")],
        ]

    # The answers come from the ops themselves: Keras 3.14 cannot run a model of `conv_transpose`.
    expected = keras.tree.flatten(body(ops.convert_to_tensor(examples(), "float32")))
    assert_copied(model_of(lambda x: keras.tree.flatten(body(x))), examples(), expected)


@pytest.mark.skipif(not hasattr(ops, "depth_to_space"), reason="This Keras lacks the op.")
def test_both_pixel_shuffles_are_depth_to_space():
    x = examples((8, 5, 8))
    np.testing.assert_array_equal(kl.layers.PixelShuffle()(x), tf.nn.depth_to_space(x, 2))
    assert_copied(model_of(lambda x: ops.depth_to_space(x, 2), x.shape[1:]), x)
    with pytest.raises(ValueError, match="DepthToSpace"):
        reproducible(model_of(lambda x: ops.depth_to_space(x, 2, **FIRST), x.shape[1:]))


def test_inputs_and_outputs_keep_their_structure():
    z, context = keras.Input(SHAPE, name="z"), keras.Input((4,), name="context")
    shared = layers.Dense(4, "tanh")
    pair = keras.Model([z, context], (shared(inputs=z) * shared(context)[:, None, None], context))
    loc, scale = pair([z, context])
    named = filled(keras.Model({"z": z, "context": context}, {"scale": scale, "loc": loc}))
    given = {"z": examples(), "context": examples((4,), 1)}
    assert_copied(named, given)
    assert_copied(pair, list(given.values()))
    assert_copied(pair, given, pair(list(given.values())))
    for wrong in (given["z"], {"z": given["z"]}, [given["z"], given["context"][:2]]):
        with pytest.raises(ValueError, match="`inputs` must be"):
            reproducible(named)(wrong)


def test_one_input_may_be_a_list_of_numbers_or_a_dataset():
    exact, x = reproducible(model_of(layers.Dense(2), (4,))), examples((4,))
    for given in (x.tolist(), list(x), [x], tf.data.Dataset.from_tensor_slices(x).batch(2)):
        np.testing.assert_array_equal(exact(given), exact(x))


class Doubled(layers.Dense):
    def call(self, inputs):
        return 2 * super().call(inputs)


class Preset(layers.UpSampling2D):
    def __init__(self):
        super().__init__(3)


class Negated(keras.Sequential):
    def call(self, inputs):
        return -super().call(inputs)


class Tied(keras.Model):
    def __init__(self):
        super().__init__()
        self.body = keras.Sequential([layers.Dense(3), layers.BatchNormalization()])
        self.unused = layers.Masking()

    def call(self, x, training=True):
        self.add_loss(ops.sum(x))
        hidden = self.body(x) * ops.cast(0.1, "float32")
        return 0 * x if training else hidden @ ops.transpose(self.body.layers[0].kernel)


@pytest.mark.parametrize(
    "create",
    [
        Attention,
        Preset,
        Tied,
        lambda: Doubled(2),
        lambda: MaskedConv(2, 3),
        lambda: Negated([layers.Dense(2)]),
        lambda: layers.Lambda(lambda x: ops.softplus(x[..., 1:])),
    ],
)
def test_a_users_own_code_is_what_gets_copied(create):
    network, x = keras.Sequential([keras.Input((None, None, 4)), create()]), examples()
    assert_copied(filled(network), x, network(x, training=False))


def test_the_copy_is_a_snapshot_and_leaves_the_network_alone():
    network = model_of(lambda x: Attention()(Doubled(4)(x)), (None, None, 4))
    config, x = network.to_json(), examples()
    early, expected = reproducible(network), reproducible(network)(x)
    network.set_weights([0 * weight for weight in network.get_weights()])
    np.testing.assert_array_equal(early(x), expected)
    assert network.to_json() == config


class Wrapped(layers.Dense):
    def __call__(self, inputs):
        return -super().__call__(inputs)


def patched():
    layer = layers.ReLU()
    layer.call = ops.negative
    return layer


def quantized(x):
    layer = layers.Dense(2)
    outputs = layer(x)
    layer.quantize("int8")
    return outputs


@pytest.mark.parametrize(
    ("create", "message"),
    [
        (lambda: ops.sin, "op Sin"),
        (lambda: layers.Dense(2, lambda x: ops.cos(x)), "op Cos in activation.* of Dense"),
        (lambda: layers.Lambda(tf.sin, name="own"), "more than `keras.ops` in Lambda 'own'"),
        (lambda: layers.Lambda(lambda x: x * ops.exp(ops.arange(4.0))), "back end computes"),
        (lambda: layers.Lambda(lambda x: x + keras.random.normal((4,))), "at random"),
        (lambda: layers.UpSampling2D(interpolation="bicubic"), "UpSampling2D .* bicubic"),
        (lambda: layers.ConvLSTM1D(2, 1), "ConvLSTM1D"),
        (lambda: layers.Masking(), "Masking .*mask"),
        (lambda: lambda x: layers.Softmax()(x, mask=x > 0), "Softmax .*mask"),
        (lambda: Wrapped(2), "Wrapped .*`__call__`"),
        (patched, "ReLU .*`call`"),
        (lambda: quantized, "Dense .*quantised"),
    ],
)
def test_what_it_cannot_copy_is_named_at_once(create, message):
    inputs = keras.Input((None, 6, 4))
    network = keras.Model(inputs, create()(inputs))
    with pytest.raises(ValueError, match=message):
        reproducible(network)


def test_what_is_no_built_network_is_refused():
    with pytest.raises(ValueError, match=r"Dense .*not been built"):
        reproducible(keras.Sequential([layers.Dense(2)]))
    with pytest.raises(ValueError, match="a Keras model or layer"):
        reproducible(np.exp)


@pytest.mark.parametrize(
    "body",
    [
        lambda x: x - ops.mean(x, 0),
        lambda x: ops.roll(x, 1, 0),
        ops.sum,
        layers.Softmax(0),
        ops.flip,
    ],
)
def test_a_network_that_mixes_examples_is_refused(body):
    with pytest.raises(ValueError, match="mixes the examples"):
        reproducible(model_of(body))(examples()[[0, 0, 1]])


def test_a_layer_that_is_held_in_training_is_reported():
    with pytest.warns(UserWarning, match="Dropout .*training=True"):
        reproducible(model_of(lambda x: layers.Dropout(0.5)(x, training=True)))


def test_sums_are_exact_at_the_largest_magnitudes(rng):
    kernel, _ = arithmetic.round_kernel(rng.uniform(0.99, 1, (70_000, 1)))
    inputs, _ = arithmetic.round_inputs(rng.uniform(0.99, 1, (1, 70_000)))
    exact = sum(int(a) * int(b) for a, b in zip(inputs[0], kernel[:, 0], strict=True))
    assert int((inputs @ kernel).item()) == exact < 2**53


@pytest.mark.parametrize("terms", [1, 7, 4095])
def test_a_product_is_accurate_and_ignores_the_order_of_its_terms(terms, rng):
    left, right = rng.uniform(0.9, 1, (2, terms)), rng.uniform(0.9, 1, (terms, 3))
    found, order = functions.product(np.matmul, left, right, terms), rng.permutation(terms)
    np.testing.assert_allclose(found, left @ right, rtol=1e-11)
    shuffled = functions.product(np.matmul, left[:, order], right[order], terms)
    np.testing.assert_array_equal(shuffled, found)


@np.errstate(all="ignore")
def test_functions_are_accurate():
    x = np.linspace(-40, 40, 999)
    np.testing.assert_allclose(arithmetic.exp(x), np.exp(x), rtol=1e-5)
    np.testing.assert_allclose(arithmetic.tabulated_sigmoid(x), special.expit(x), atol=5e-4)
    x = np.append(x, [0, np.inf, -np.inf, np.nan])
    np.testing.assert_allclose(functions.erf(x / 8), special.erf(x / 8), atol=1.5e-7)
    np.testing.assert_allclose(functions.exp(17 * x), np.exp(17 * x), rtol=1e-12)
    np.testing.assert_allclose(functions.log(x**3), np.log(x**3), atol=1e-12)
    for exponent in (0, 3, -2, -3, 0.5):
        np.testing.assert_allclose(functions.power(x[:-2], exponent), x[:-2] ** exponent, 1e-11)
