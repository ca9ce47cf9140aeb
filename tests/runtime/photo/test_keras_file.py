import contextlib
import io
import json
import zipfile

import h5py
import numpy as np
import pytest

import keras_lattice_runtime as rt
from tests.common import GOLDEN
from tests.photo.samples import photo, quality_of

GOLD = GOLDEN / "photo_v1"
BIAS = "layers/level_weights/picture_output/vars/1"


def changed_model(path, change):
    """Writes the golden model after `change(config, store)`."""
    with zipfile.ZipFile(GOLD / "own.keras") as source:
        model = json.loads(source.read("config.json"))
        weights = io.BytesIO(source.read("model.weights.h5"))
    with h5py.File(weights, "r+") as store:
        change(model, store)
    with zipfile.ZipFile(path, "w") as target:
        target.writestr("config.json", json.dumps(model))
        target.writestr("model.weights.h5", weights.getvalue())
    return path


def other_bias(**options):
    def change(model, store):
        del store[BIAS]
        store.create_dataset(BIAS, **options)

    return change


def test_a_golden_model_reads_and_writes_its_file_whether_zipped_or_not(tmp_path):
    with zipfile.ZipFile(GOLD / "own.keras") as archive:
        archive.extractall(tmp_path)
    data = (GOLD / "own.klp").read_bytes()
    for path in (str(GOLD / "own.keras"), tmp_path):
        codec = rt.PhotoCodec.load(path)
        with np.load(GOLD / "answers.npz") as answers:
            np.testing.assert_array_equal(codec.decompress(data), answers["own"])
        assert codec.compress(photo(12, 12), quality_of(data)) == data


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda model, _: model.update(registered_name="x", class_name="VQVAE"), "holds a VQVAE"),
        (lambda model, _: model["config"].update(depth=10**9), "`depth` must be"),
        (lambda model, _: model["config"].update(width=5), "its array"),
        (lambda model, _: model["config"].update(quantizer="Leech"), "`quantizer` must be"),
        (lambda _, store: store.pop(BIAS), "no .keras file of a PhotoCodec"),
        (lambda _, store: store["entropy_model/vars/2"].__setitem__(0, -1), "tables"),
        (other_bias(data=np.full(48, np.nan)), "finite"),
        (other_bias(shape=(10**11,), dtype="f4", chunks=(8,)), "its array"),
        (other_bias(shape=(48,), dtype="f4", external="elsewhere.bin"), "its array"),
    ],
)
def test_a_file_of_something_else_is_refused_by_name(change, message, tmp_path):
    with pytest.raises(rt.FormatError, match=f"model.keras.*{message}"):
        rt.PhotoCodec.load(changed_model(tmp_path / "model.keras", change))


def test_a_missing_file_is_reported_as_missing(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"none\.keras"):
        rt.PhotoCodec.load(tmp_path / "none.keras")


def test_a_damaged_file_is_refused_or_gives_the_same_codec(tmp_path, rng):
    data, path = (GOLD / "own.keras").read_bytes(), tmp_path / "model.keras"
    fingerprint = rt.PhotoCodec.load(GOLD / "own.keras").fingerprint
    # The archive's own headers are at both ends.
    for place in [*rng.integers(-300, 600, 20) % len(data), *rng.integers(len(data), size=10)]:
        path.write_bytes(data[:place])
        with pytest.raises(rt.FormatError):
            rt.PhotoCodec.load(path)
        path.write_bytes(data[:place] + bytes([data[place] ^ 16]) + data[place + 1 :])
        with contextlib.suppress(rt.FormatError):
            assert rt.PhotoCodec.load(path).fingerprint == fingerprint
