"""Pictures for the tests, made up so that none has to be stored."""

import numpy as np
from scipy import ndimage


def photo(height=48, width=64, channels=3, seed=0):
    """Something like a photograph: patches with sharp edges, and texture at every scale."""
    rng = np.random.default_rng(seed)

    def field(radius, planes):
        x = ndimage.gaussian_filter(rng.normal(size=(height, width, planes)), (radius, radius, 0))
        return x * 3.5 * radius

    patches = np.sign(field(6, 1)) * rng.uniform(20, 40, channels)
    texture = 14 * field(8, channels) + 10 * field(3, 1) + 5 * field(1, 1) + 3 * field(0.4, 1)
    return np.clip(np.rint(128 + patches + texture), 0, 255).astype(np.uint8)


def psnr(original, decoded):
    assert (decoded.shape, decoded.dtype) == (original.shape, np.uint8)
    error = np.mean(np.square(original.astype(float) - decoded))
    return 10 * np.log10(255**2 / max(error, 1e-9))
