"""Pictures and weights for the tests, made up so that none has to be stored."""

import numpy as np
from scipy import ndimage

from keras_lattice_runtime.photo import _weights
from keras_lattice_runtime.photo._container import STEP_UNITS, Content
from keras_lattice_runtime.photo._quality import COARSEST_STEP, FINEST_STEP

# The analysis filters of Antonini, Barlaud, Mathieu and Daubechies (1992), from the centre out.
LOW_PASS = [0.852698679, 0.377402856, -0.110624404, -0.023849465, 0.037828456]
HIGH_PASS = [0.788485616, -0.418092273, -0.040689418, 0.064538883]


def photo(height=48, width=64, channels=3, seed=0):
    """Something like a photograph: patches with sharp edges, and texture at every scale."""
    rng = np.random.default_rng(seed)

    def field(radius, planes):
        x = ndimage.gaussian_filter(rng.normal(size=(height, width, planes)), (radius, radius, 0))
        return x * 3.5 * radius

    patches = np.sign(field(6, 1)) * rng.uniform(20, 40, channels)
    texture = 14 * field(8, channels) + 10 * field(3, 1) + 5 * field(1, 1) + 3 * field(0.4, 1)
    return np.clip(np.rint(128 + patches + texture), 0, 255).astype(np.uint8)


def made_up_weights(width, depth):
    """A network's arrays, from integer arithmetic, so that they never change."""
    sizes = [size for shape in _weights.shapes(width, depth).values() for size in shape.arrays]
    numbers = [(np.arange(np.prod(size)) + place) ** 2 % 61 for place, size in enumerate(sizes)]
    return [np.float32(n - 30).reshape(size) / 256 for n, size in zip(numbers, sizes, strict=True)]


def quality_of(data):
    """The quality that gives the step of that file."""
    step = Content.unpack(data).step / STEP_UNITS
    return 100 * np.log(step / COARSEST_STEP) / np.log(FINEST_STEP / COARSEST_STEP)


def wavelet_bands(x):
    """The four bands of `x` along its axes 1 and 2, by plain filtering with mirrored edges."""

    def band(vertical, horizontal):
        result = x
        for axis, taps in ((1, vertical), (2, horizontal)):
            full = ndimage.convolve1d(result, taps[:0:-1] + taps, axis, mode="mirror")
            result = full.take(range(taps is HIGH_PASS, x.shape[axis], 2), axis)
        return result

    filters = LOW_PASS, HIGH_PASS
    return [band(vertical, horizontal) for vertical in filters for horizontal in filters]


def psnr(original, decoded):
    assert (decoded.shape, decoded.dtype) == (original.shape, np.uint8)
    error = np.mean(np.square(original.astype(float) - decoded))
    return 10 * np.log10(255**2 / max(error, 1e-9))
