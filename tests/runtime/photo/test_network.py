"""The compiled steps, each against a plain answer."""

import numpy as np
import pytest
from scipy import ndimage, signal

from keras_lattice_runtime.photo import _features as features
from keras_lattice_runtime.photo import _layout as layout
from keras_lattice_runtime.photo import _pyramid as pyramid
from keras_lattice_runtime.photo import _tiles as tiles
from keras_lattice_runtime.photo import _wavelet as wavelet
from keras_lattice_runtime.photo._convolution import Convolution
from keras_lattice_runtime.photo._layout import GRID, LIMIT
from keras_lattice_runtime.photo._weights import Shape, as_integers
from tests.photo.samples import HIGH_PASS, LOW_PASS, photo, wavelet_bands

TOP = LIMIT * GRID


@pytest.mark.parametrize("gain", [1e-4, 0.05, 30])
@pytest.mark.parametrize("shape", [Shape(3, 48, 48), Shape(1, 6, 17), Shape(3, 2, 1)], ids=str)
def test_a_convolution_is_exact_even_on_its_worst_input(shape, gain, rng):
    integers = as_integers(*(gain * rng.normal(size=size) for size in shape.arrays))
    kernel = np.int64(integers.taps).reshape(shape.size, shape.size, *shape[1:])
    x = rng.integers(-TOP, TOP + 1, (7, 9, shape.channels))
    x[: shape.size, : shape.size] = TOP * np.sign(kernel[..., 0])
    around = np.pad(x, [(shape.size // 2,) * 2] * 2 + [(0, 0)])
    filters = kernel.transpose(3, 0, 1, 2)
    sums = np.dstack([signal.correlate(around, taps, "valid", "direct") for taps in filters])
    assert np.abs(sums + integers.offsets).max() < 2**24
    exact = np.rint((sums + integers.offsets) * integers.units.astype(np.float64))

    layer = Convolution(integers, shape, shape.channels)
    found = layer(np.int16(x), bounds=(0, 6))
    np.testing.assert_array_equal(found[..., : shape.filters], exact.clip(0, 6 * GRID))
    assert not found[..., shape.filters :].any()

    before = np.int16(rng.integers(-TOP, TOP, found[1:6, 2:].shape))
    shifts = np.float32(rng.integers(-999, 999, shape.filters))
    expected = exact[1:6, 2:] + shifts + before[..., : shape.filters]
    found = layer(np.int16(x), before, np.s_[1:6, 2:], shifts)
    np.testing.assert_array_equal(found[..., : shape.filters], expected.clip(-TOP, TOP))


def test_weights_are_rounded_as_finely_as_exact_sums_allow(rng):
    kernel, bias = rng.normal(size=(432, 40)) * np.geomspace(1e-2, 99, 40), rng.normal(size=40)
    taps, offsets, units = as_integers(kernel, bias)
    assert (np.abs(taps * units - kernel) <= units / 2).all()
    assert (np.abs(offsets * units - bias * GRID) <= units / 2).all()
    worst = np.abs(np.int64(taps)).sum(0) * TOP + np.abs(offsets)
    assert ((worst > 0.49 * 2**24) & (worst < 2**24)).all()


def test_weights_of_a_diverged_run_are_refused():
    with pytest.raises(ValueError, match="`weights` must be finite"):
        as_integers(np.ones((2, 2)), np.array([0, np.nan]))


@pytest.mark.parametrize("size", [(12, 20), (2, 2), (4, 2)], ids=str)
def test_the_wavelet_is_the_published_filter_pair_with_mirrored_edges(size, rng):
    x = np.float32(rng.integers(-12_000, 12_000, (3, *size)))
    bands = wavelet.split(x)
    np.testing.assert_allclose(bands, np.concatenate(wavelet_bands(x)), atol=7)
    np.testing.assert_allclose(wavelet.merge(bands), x, atol=13)


def test_the_colour_transform_keeps_errors_and_inverts():
    picture = wavelet.from_pixels(photo().transpose(2, 0, 1), 2.0)
    energy = np.sum(np.square(photo() - 128.0))
    assert np.sum(np.square(2 * picture / GRID)) == pytest.approx(energy, 1e-4)
    pixels = np.empty_like(photo())
    wavelet.to_pixels(picture, 2.0, pixels)
    np.testing.assert_array_equal(pixels, photo())


def test_the_finest_details_of_any_pixels_fit_sixteen_bits():
    gains = [np.abs([*taps[:0:-1], *taps]).sum() for taps in (LOW_PASS, HIGH_PASS)]
    largest = 128 * np.abs(layout.COLOURS).sum(1).max() * gains[0] * gains[1]
    assert largest < 800
    assert largest * GRID / 2 < 2**15
    assert pyramid.analyse(photo(), 2.0)[-1].dtype == np.int16


def test_details_are_shown_on_a_logarithm_that_joins_the_powers_of_two(rng):
    details = np.float32(np.rint(rng.normal(size=(5, 7, 9)) * np.geomspace(1, 1e7, 9)))
    sizes = GRID * np.interp(1 + np.abs(details) / GRID / 2, 2.0 ** np.arange(30), np.arange(30))
    expected = np.concatenate([np.sign(details) * sizes, sizes], -1)
    expected = expected[..., features.input_order(18, 9)]
    np.testing.assert_allclose(features.of_details(details), expected, rtol=0, atol=0.501)


def test_texture_is_what_a_blur_takes_away(rng):
    picture = np.float32(16 * rng.integers(-2, 3, (3, 8, 12)))
    blurred = ndimage.convolve(picture, np.outer([1, 2, 1], [1, 2, 1])[None] / 16, mode="nearest")
    cells = (picture - blurred).reshape(3, 2, 4, 3, 4).transpose(1, 3, 2, 4, 0).reshape(2, 3, 48)
    expected = features.of_details(layout.TEXTURE_GAIN * cells)[..., ::2]
    np.testing.assert_array_equal(features.of_texture(picture), expected)


def test_the_passes_take_each_detail_once():
    assert sorted(np.concatenate(layout.PASSES)) == list(range(36))


@pytest.mark.parametrize("threads", [1, 2, 7, 64])
def test_tiles_cover_each_cell_once_and_stay_small(threads, rng, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", str(threads))
    for cells in [(1, 1), (1, 10**6), (10**6, 1), (3, 10**5), *rng.integers(1, 900, (20, 2))]:
        covered = np.zeros(cells, int)
        for tile in tiles.balanced(tuple(cells)):
            covered[tile.window()] += 1
            assert 0 < covered[tile.window()].size <= 1.5 * tiles.LARGE
        assert (covered == 1).all()
