"""Networks for the tests of `reproducible`. They run on any back end."""

import hashlib

import keras
import numpy as np
from keras import layers, ops

import keras_lattice as kl


def numbers(shape, seed=0):
    """Float32 values in (-1, 1) that depend on no library's random generator."""
    index = np.arange(np.prod(shape, dtype=int), dtype=np.int64) + 1000 * seed + 17
    return ((index**2 * 7919 % 20011 - 10005) / 10006).reshape(shape).astype(np.float32)


def filled(network):
    """Gives every weight fixed values, none of them 0 or 1, where a fault could hide."""
    for seed, weight in enumerate(network.weights):
        values = numbers(weight.shape, seed)
        if "kernel" in weight.name:
            values *= 2 / np.sqrt(np.float32(np.prod(weight.shape[:-1])))
        weight.assign(np.abs(values) + 0.25 if "variance" in weight.name else values)
    return network


def digest(outputs):
    arrays = keras.tree.flatten(outputs)
    return hashlib.sha256(b"".join(x.astype("<f4").tobytes() for x in arrays)).hexdigest()[:16]


def of_the_first_release():
    """Every layer and activation that `reproducible` took when it was first released."""
    inputs = keras.Input((5, 6, 4))
    x = layers.Conv2DTranspose(8, (3, 4), 2, "same", activation="elu")(inputs)
    x = layers.LeakyReLU(0.1)(layers.BatchNormalization()(x))
    x = kl.layers.ResidualBlock()(layers.Conv2D(8, 3, 2, "same", use_bias=False)(x))
    x = layers.Conv2DTranspose(4, 2, 3)(layers.Conv2D(4, (2, 3), (1, 2))(x))
    x = layers.UpSampling2D((2, 1))(kl.layers.PixelShuffle()(x))
    x = kl.layers.GatedDense(6)(layers.Dropout(0.5)(layers.Reshape((-1, 6))(x)))
    shared = keras.Sequential([layers.Dense(6)])
    x = layers.Add()([x, shared(x), shared(shared(x))])
    names = ("relu", "leaky_relu", "exponential", "softplus", "sigmoid", "silu", "tanh")
    parts = [layers.ReLU()(x), *(layers.Activation(name)(x) for name in names)]
    return filled(keras.Model(inputs, layers.Flatten()(layers.Concatenate()(parts))))


class MaskedConv(layers.Conv2D):
    """A context model's convolution, which sees only earlier positions."""

    def convolution_op(self, inputs, kernel):
        mask = np.float32(np.arange(9) < 4).reshape(3, 3, 1, 1)
        return super().convolution_op(inputs, kernel * mask)


class Attention(layers.Layer):
    """Reads its input's shape, moves the batch axis, and computes on its own weights."""

    def build(self, shape):
        self.norm, self.project = layers.LayerNormalization(), layers.Dense(3 * shape[-1])
        self.norm.build(shape)
        self.project.build(shape)
        self.log_gain = self.add_weight(shape=(shape[-1],), name="log_gain")

    def call(self, x):
        n, height, width, channels = ops.shape(x)
        parts = ops.reshape(self.project(self.norm(x)), (n, height * width, 3, channels))
        query, key, value = ops.unstack(ops.transpose(parts, (2, 0, 1, 3)))
        weights = ops.softmax(ops.einsum("nic,njc->nij", query, key) * channels**-0.5)
        return x + ops.exp(self.log_gain) * ops.reshape(weights @ value, ops.shape(x))

    def compute_output_shape(self, shape):
        return shape


class HyperDecoder(keras.Model):
    """A subclassed model with two inputs, a setting, and a dict of outputs."""

    def __init__(self):
        super().__init__()
        self.steps = [
            layers.Conv2DTranspose(4, 3, 2, "same", activation="gelu"),
            kl.GDN(inverse=True),
            layers.Dropout(0.5),
            Attention(),
        ]
        self.heads = {"context": MaskedConv(4, 3, padding="same")}

    def build(self, z_shape, context_shape):
        for layer in [*self.steps, self.heads["context"]]:
            layer.build(z_shape)

    def call(self, z, context, gain=1.0, training=None):
        for step in self.steps:
            z = step(z)
        loc, log_scale = ops.split(z + self.heads["context"](context), 2, -1)
        scale = kl.compression.scale_from_log(ops.tanh(log_scale))
        return {"loc": gain * loc, "scale": scale, "log": ops.log(1 + loc**2)}


HYPER_DECODER_DIGEST = "4e3484895c67fe0b"


def run_hyper_decoder(convert=np.asarray):
    """Returns what the copy of a `HyperDecoder` gives, and a function that runs the original."""
    z, context = numbers((2, 2, 3, 4)), numbers((2, 4, 6, 4), 1)
    model = HyperDecoder()
    model.build(z.shape, context.shape)
    found = kl.compression.reproducible(filled(model))(convert(z), context=context, gain=0.5)
    return found, lambda: model(z, context, gain=0.5)
