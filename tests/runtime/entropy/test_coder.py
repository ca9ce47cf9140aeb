import copy
import json
import pickle
import zlib

import numpy as np
import pytest
from scipy import stats

import keras_lattice_runtime as rt
from tests.common import GOLDEN, latents
from tests.golden import make_entropy

EVERY_KIND = pytest.mark.parametrize("name", ["trellis", "E8", "Z", "round"])


def cost(coder, y, loc, scale):
    values, nats = coder.quantize(y, loc, scale)
    return np.mean(np.square(values - y)) + np.sum(nats) / y.size / 6


@pytest.mark.parametrize(
    ("options", "low", "high"),
    [
        ({}, 0.3, 0.48),
        ({"states": 256}, 0.15, 0.35),
        ({"quantizer": "E8"}, 0.8, 0.95),
        ({"quantizer": "Z"}, 1.45, 1.62),
    ],
)
def test_real_bytes_come_this_close_to_shannons_bound(options, low, high):
    coder, (y, loc, scale) = rt.EntropyCoder(**options), latents((1, 100_000), 0.8, 12)
    data = coder.compress(y, loc, scale)
    error = np.mean(np.square(coder.decompress(data, loc, scale) - y))
    gap = 10 * np.log10(error * 4 ** (8 * len(data) / y.size) / stats.gmean(scale[0] ** 2))
    assert low < gap < high
    assert error == pytest.approx(1 / 12, rel=0.06)


@pytest.mark.parametrize("size", [0.1, 0.3, 0.4, 0.6, 2, 50])
@pytest.mark.parametrize("distribution", ["normal", "laplace"])
def test_the_default_is_never_worse_than_a_scalar(distribution, size, rng):
    y = getattr(rng, distribution)(0, size, (1, 20_000))
    ours, tuned, rounded = (
        cost(rt.EntropyCoder(name, distribution=distribution), y, 0, size)
        for name in ("trellis", "Z", "round")
    )
    assert ours <= tuned <= rounded * 1.001


def test_every_shipped_table_is_a_distribution():
    for setting in make_entropy.SETTINGS:
        table = rt.EntropyCoder(*setting).tables.frequencies
        assert table.min() >= 1
        assert (2 * table.sum(-1) - table[..., 0] == 2**24).all()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_round_is_plain_rounding(dtype):
    y, loc, scale = (part.astype(dtype) / 3 for part in latents((3, 200)))
    y[0, :4], loc[0, :4] = [0.5, 1.5, -0.5, 2.5], 0
    values = rt.EntropyCoder("round", dtype=dtype).quantize(y, loc, scale)[0]
    np.testing.assert_array_equal(values, loc + np.round(y - loc), strict=True)


@EVERY_KIND
def test_an_examples_values_do_not_depend_on_its_batch(name):
    coder, arguments = rt.EntropyCoder(name), latents((70, 1100))
    values = coder.quantize(*arguments)[0]
    for row in (0, 69):
        np.testing.assert_array_equal(coder.quantize(*(a[row] for a in arguments))[0], values[row])


def test_a_step_scales_everything():
    coder, (y, loc, scale) = rt.EntropyCoder(), latents((2, 900))
    values, nats = coder.quantize(y, loc, scale)
    steps = np.float32([[4], [0.25]])
    scaled, same = coder.quantize(steps * y, steps * loc, steps * scale, step=steps)
    np.testing.assert_array_equal(scaled, steps * values)
    np.testing.assert_array_equal(same, nats)


def test_masked_passes_cover_each_value_once():
    coder, (y, loc, scale) = rt.EntropyCoder(), latents((2, 6, 5, 4))
    black, early = np.indices((6, 5, 1)).sum(0) % 2 == 0, np.arange(4) < 1
    total = 0
    for mask in (early, black & ~early, (~black & ~early)[None]):
        unknown = np.where(mask, scale, np.nan)
        values = coder.decompress(coder.compress(y, loc, scale, mask), loc, unknown, mask)
        np.testing.assert_array_equal(values, coder.quantize(y, loc, scale, mask)[0])
        total += values
    assert np.abs(total - y).max() < 1.3


def test_a_mask_of_the_leading_axes_differs_from_row_to_row(rng):
    coder, (y, loc, scale) = rt.EntropyCoder(), latents((3, 6, 4))
    mask = np.arange(6) < np.array([[6], [2], [0]])
    expected = coder.compress(y, loc, scale, np.repeat(mask[..., None], 4, 2))
    for same in (mask, mask.tolist(), 0.5 * mask, mask[..., None, None]):
        assert coder.compress(y, loc, scale, same) == expected


def test_any_layout_or_type_of_the_same_numbers_gives_the_same_bytes():
    coder = rt.EntropyCoder()
    arguments = [np.float32(np.float16(part)) for part in latents((4, 300))]
    expected = coder.compress(*arguments)
    for convert in (
        np.asfortranarray,
        np.float16,
        np.float64,
        np.ndarray.tolist,
        np.ma.masked_invalid,
        lambda a: a.astype(">f4"),
        lambda a: np.repeat(a[::-1], 2, 1)[::-1, ::2],
        lambda a: np.frombuffer(b"\0" + a.tobytes(), a.dtype, offset=1).reshape(a.shape),
    ):
        y, loc, scale = map(convert, arguments)
        assert coder.compress(y, loc, scale) == expected
        np.testing.assert_array_equal(
            coder.decompress(expected, loc, scale), coder.quantize(*arguments)[0]
        )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": np.full((4, 4), np.nan)}, "`y` must be finite.*nan"),
        ({"y": np.full((4, 4), 1e300)}, "`y` must be finite.*inf"),
        ({"y": np.full((4, 4), -(2**21))}, "within 2,097,152 steps"),
        ({"y": np.ones((4, 4), complex)}, "`y` must hold real numbers"),
        ({"y": np.ma.masked_equal(np.eye(4), 0)}, "given as `mask`"),
        ({"loc": np.inf}, "`loc` must be finite"),
        ({"scale": -1.0}, "non-negative.*-1"),
        ({"scale": [1, 1, np.nan, 1]}, "`scale` must be finite"),
        ({"scale": np.ones(3)}, r"`scale.shape`.*\(4, 4\).*\(3,\)"),
        ({"loc": np.ones((2, 4, 4))}, "`loc.shape`"),
        ({"scale": None}, "`scale` must be given"),
        ({"step": 0}, "`step`"),
        ({"mask": np.ones(3, bool)}, "`mask.shape`"),
        ({"mask": np.ones(4, bool)}, "both the first and the last"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    coder = rt.EntropyCoder()
    for method in (coder.quantize, coder.compress, coder.adapt):
        with pytest.raises(ValueError, match=message):
            method(**{"y": np.ones((4, 4)), "loc": 0.0, "scale": 1.0, **changes})


def test_too_many_values_are_refused_before_they_are_copied():
    with pytest.raises(ValueError, match=r"2\^28 values"):
        rt.EntropyCoder().compress(np.broadcast_to(1.0, (2**20, 2**20)), 0, 1)


@pytest.mark.parametrize(
    "options",
    [
        {"quantizer": "D4"},
        {"states": 48},
        {"distribution": "t"},
        {"run_length": 2000},
        {"dtype": "float16"},
        {"prior": 1.0},
        {"tables": [1, 2]},
    ],
)
def test_bad_settings_are_refused(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}` must be"):
        rt.EntropyCoder(**options)


def test_tables_that_would_break_the_coder_are_refused():
    coder = rt.EntropyCoder()
    tables = coder.tables
    for field, bad in [
        ("coded", 2 * tables.coded),
        ("half_steps", 0 * tables.half_steps),
        ("half_steps", tables.half_steps + np.int64(2**32)),
        ("frequencies", tables.frequencies + 1),
        ("offsets", tables.offsets[:, :2]),
        ("offsets", tables.offsets * np.nan),
    ]:
        with pytest.raises(ValueError, match=f"`tables.{field}"):
            coder.tables = tables._replace(**{field: bad})
    with pytest.raises(ValueError, match="all 0 for the quantiser 'Z'"):
        rt.EntropyCoder("Z", tables=tables)
    with pytest.raises(ValueError, match="read-only"):
        tables.half_steps[0] = 0


@EVERY_KIND
def test_adapt_fits_other_residuals_and_does_not_spoil_the_assumed_ones(name, rng):
    y, _, scale = latents((2, 30_000), 0.3, 8)
    for (fitting, held_out), least, most in [
        (scale * rng.normal(size=y.shape), -0.002, 0.002),
        (scale * rng.laplace(0, 1.5, y.shape), 0.03, 0.3),
    ]:
        coder = rt.EntropyCoder(name)
        before, data = cost(coder, held_out, 0, scale[1]), coder.compress(held_out, 0, scale[1])
        coder.adapt(fitting, 0, scale[0])
        assert least < before - cost(coder, held_out, 0, scale[1]) < most
    with pytest.raises(rt.FormatError, match="tables"):
        coder.decompress(data, 0, scale[1])


def test_a_saved_copied_or_pickled_coder_is_the_same_coder(tmp_path):
    y, path = latents((2, 200, 3))[0], tmp_path / "coder.kle"
    tables = rt.EntropyCoder(states=8).tables
    coder = rt.EntropyCoder("trellis", 8, "laplace", 100, tables=tables, prior=(0.1, [1, 2, 3]))
    coder.save(str(path))
    assert path.stat().st_size < 50_000
    for twin in (rt.EntropyCoder.load(path), copy.copy(coder), pickle.loads(pickle.dumps(coder))):
        assert repr(twin) == repr(coder)
        assert twin.compress(y) == coder.compress(y, 0.1, [1, 2, 3])
        np.testing.assert_array_equal(twin.decompress(coder.compress(y)), coder.quantize(y)[0])


def test_a_released_coders_file_reads_its_bytes():
    answers = np.load(GOLDEN / "entropy_v1/answers.npz")
    coder = rt.EntropyCoder.load(GOLDEN / "entropy_coder_v1/adapted.kle")
    restored = coder.decompress(answers["adapted bytes"].tobytes())
    np.testing.assert_array_equal(restored, answers["adapted values"])


def test_a_damaged_file_is_refused_even_if_its_checksum_holds(tmp_path, rng):
    path = tmp_path / "coder.kle"
    rt.EntropyCoder("Z", prior=(0, [1, 2])).save(path)
    data = path.read_bytes()
    line, _, arrays = zlib.decompress(data[5:-4]).partition(b"\n")

    def sealed(arrays, **changes):
        body = json.dumps(json.loads(line) | changes).encode() + b"\n" + arrays
        content = data[:5] + zlib.compress(body, 1)
        return content + zlib.crc32(content).to_bytes(4, "little")

    path.write_bytes(sealed(arrays))
    assert rt.EntropyCoder.load(path).quantizer == "Z"
    places = [*range(8), *rng.integers(len(data), size=30)]
    for bad in [
        *(data[:i] for i in places),
        *(data[:i] + bytes([data[i] ^ 1 << i % 8]) + data[i + 1 :] for i in places),
        data + b"\0",
        *map(sealed, (arrays[:-4], arrays + b"\0", bytes(len(arrays)), arrays[:-4] + b"\xff" * 4)),
        *(sealed(arrays, prior_shapes=s) for s in ([[3]], [[], [-1]], [[], [2**70]], 7, [[0.5]])),
        *(sealed(arrays, **{name: [1]}) for name in json.loads(line)),
    ]:
        path.write_bytes(bad)
        with pytest.raises(rt.FormatError, match=r"coder\.kle"):
            rt.EntropyCoder.load(path)
    path.write_bytes(data[:4] + b"\2" + data[5:])
    with pytest.raises(rt.FormatError, match="Upgrade"):
        rt.EntropyCoder.load(path)
