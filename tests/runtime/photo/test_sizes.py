"""Meeting a size, and comparing the sizes of two codecs."""

import numpy as np
import pytest

from keras_lattice_runtime.photo import _peers as peers
from keras_lattice_runtime.photo import _quality as quality
from tests.photo.samples import photo, psnr


def test_bjontegaard_rates_have_known_answers():
    scores = np.array([30.0, 33, 36, 40])
    curve = np.c_[2 ** (scores / 5), scores]
    assert peers.bjontegaard(curve * [0.8, 1], curve) == pytest.approx(-20)
    assert peers.bjontegaard(curve[::-1] + np.array([0, 5]), curve) == pytest.approx(-50)
    assert np.isnan(peers.bjontegaard(curve + np.array([0, 20]), curve))
    assert peers.psnr(photo(), photo(seed=1)) == pytest.approx(psnr(photo(), photo(seed=1)))


@pytest.mark.parametrize("growth", [10, 33, 150])
def test_any_size_within_reach_is_met_and_no_other(growth):
    def encode(q):
        return bytes(round(1000 * np.exp(q / growth)))

    smallest, largest = len(encode(0)), len(encode(100))
    for size in np.geomspace(smallest, largest * 1.02, 40):
        assert 0.97 * size <= len(quality.meet_size(encode, size, 8)) <= size + 1e-6
    for size, nearest in ((smallest - 1, None), (largest * 1.04, encode(100))):
        with pytest.raises(quality.SizeError, match="`bpp` must be") as error:
            quality.meet_size(encode, size, 8)
        assert error.value.data == nearest
