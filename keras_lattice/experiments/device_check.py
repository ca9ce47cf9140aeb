"""Compares the answers of each device that TensorFlow has with those of the plain CPU."""

from collections.abc import Callable, Iterator

import keras
import numpy as np

from keras_lattice._backend.tensorflow_only import tf
from keras_lattice.lattices import NoiseKey, get_lattice
from keras_lattice.layers import DitheredLattice, LatticeTokenizer
from keras_lattice.models import LatticeVAE
from keras_lattice_runtime._findings import Finding as Finding

_LATTICES = ("A2", "D4", "A5*", "E8", "Leech")
# `_model().compress(_bits())`, as another machine wrote it.
_STORED_FILE = bytes.fromhex(
    "894b4c5401024971f3119d9a456000000000000000000100001008000000000000007c7531010000000010000000"
    "ecb02afb2c000000008d9c5ec67602834aa8acdc936831cac431b9129dc1352ce3d1b5971ed95b723e708ecd1375"
    "b7d3a67f2ba172a9c6a278030000"
)

# Takes whether to use XLA, and computes on the current device.
Probe = Callable[[bool], np.ndarray]


def run() -> Iterator[Finding]:
    """Yields a finding for each check, on each device, with and without XLA."""
    devices = [device.name for device in tf.config.list_logical_devices("GPU")] or ["/device:CPU:0"]
    probes: dict[str, tuple[Probe, float]] = {
        "nearest points": (_nearest_points, 1e-5),
        "codes": (_codes, 0),
        "tokens": (_tokens, 0),
        # The networks may run in TF32, which keeps about three digits.
        "a training step": (_training_step, 1e-3),
    }
    for name, (probe, tolerance) in probes.items():
        with tf.device("/device:CPU:0"):
            expected = probe(False)
        for device in devices:
            for xla in (True,) if "CPU" in device else (False, True):
                yield _compare(name, device, xla, probe, expected, tolerance)
    for device in devices:
        yield _compare("a stored file", device, False, _stored_file, _bits(), 0)


def describe_gpus() -> list[str]:
    """Names each GPU's model."""
    details = tf.config.experimental.get_device_details
    return [f"{gpu.name}: {details(gpu)}" for gpu in tf.config.list_physical_devices("GPU")]


def _compare(
    name: str, device: str, xla: bool, probe: Probe, expected: np.ndarray, tolerance: float
) -> Finding:
    def compare() -> float:
        with tf.device(device):
            return float(np.abs(probe(xla).astype(np.float64) - expected).max())

    mode = "XLA" if xla else "plain"
    return Finding.of(name, device.removeprefix("/device:"), mode, compare, tolerance)


def _numbers(rows: int, size: int, seed: int = 0) -> np.ndarray:
    """Returns the same values from -1 to 1 on any machine."""
    with tf.device("/device:CPU:0"):
        return np.asarray(2 * NoiseKey.for_batch(seed, rows).uniform([size]) - 1)


def _traced(function: Callable[..., tf.Tensor], x: np.ndarray, xla: bool) -> np.ndarray:
    return np.asarray(tf.function(function, autograph=False, jit_compile=xla)(tf.constant(x)))


def _nearest_points(xla: bool) -> np.ndarray:
    def quantize(x: tf.Tensor) -> tf.Tensor:
        lattices = map(get_lattice, _LATTICES)
        return tf.concat([lattice.quantize(x[:, : lattice.dim]) for lattice in lattices], 1)

    return _traced(quantize, 4 * _numbers(256, 24), xla)


def _codes(xla: bool) -> np.ndarray:
    return _traced(DitheredLattice("E8", 0.3, seed=1).encode, 4 * _numbers(256, 16), xla)


def _tokens(xla: bool) -> np.ndarray:
    tokenizers = [LatticeTokenizer("E8", 4), LatticeTokenizer(levels=(8, 8, 4, 4, 4, 4, 2, 2))]
    return _traced(lambda x: tf.stack([t(x)[1] for t in tokenizers]), 2 * _numbers(256, 16), xla)


def _bits() -> np.ndarray:
    return (_numbers(8, 16) > 0.3).astype(np.uint8)


def _model() -> LatticeVAE:
    model = LatticeVAE("E8", 8, width=8, prior="factorized", seed=0, dtype="float32")
    model.build(_bits().shape)
    for seed, weight in enumerate(model.trainable_weights):
        weight.assign(_numbers(1, int(np.prod(weight.shape)), seed).reshape(weight.shape) / 2)
    return model


def _training_step(xla: bool) -> np.ndarray:
    model = _model()
    model.compile(keras.optimizers.SGD(0.01), jit_compile=xla)
    model.train_on_batch(_bits())
    return np.concatenate([np.ravel(weight) for weight in model.trainable_weights])


def _stored_file(xla: bool) -> np.ndarray:
    return _model().decompress(_STORED_FILE)
