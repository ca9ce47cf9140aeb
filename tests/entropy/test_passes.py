import numpy as np
import pytest

import keras_lattice as kl
from keras_lattice.entropy import passes
from tests.common import latents
from tests.entropy import reference

Y, LOC, SCALE = latents((3, 1, 700))
MASK = np.arange(700)[None] % 3 > 0
PASSES = [(LOC[0], SCALE[0]), (LOC[1], SCALE[1], MASK, 1.5), (LOC[2], SCALE[2])]


def written(layer):
    writer = layer.writer()
    return [writer.write(y, *given) for y, given in zip(Y, PASSES, strict=True)], writer.finish()


def read(layer, data, conditions=PASSES):
    reader = layer.reader(data)
    values = [reader.read(*given) for given in conditions]
    reader.finish()
    return values


@pytest.mark.parametrize("segment", [2**21, 1000])
def test_passes_give_the_layers_values_for_one_overhead_a_segment(segment, monkeypatch):
    monkeypatch.setattr(passes, "_VALUES_PER_SEGMENT", segment)
    layer, nats = kl.LatticeEntropyModel(), 0
    values, data = written(layer)
    np.testing.assert_array_equal(read(layer, data), values)
    for y, (loc, scale, *others), found in zip(Y, PASSES, values, strict=True):
        expected, length = layer(y, loc, scale, False, *others)
        np.testing.assert_array_equal(found, expected)
        nats += length[0]
    assert 4 < len(data) - nats / np.log(256) < (9 if segment > 1000 else 17)


def test_other_bytes_or_other_passes_are_refused():
    layer = kl.LatticeEntropyModel()
    data = written(layer)[1]
    flipped = data[:50] + bytes([data[50] ^ 1]) + data[51:]
    cases = [(bad, PASSES) for bad in (b"", data[:-1], data + b"\1", flipped)]
    for bad, conditions in [*cases, (data, PASSES[:2]), (data, PASSES[::-1]), (data, PASSES * 2)]:
        with pytest.raises(kl.FormatError):
            read(layer, bad, conditions)
    with pytest.raises(kl.FormatError):
        read(kl.LatticeEntropyModel(run_length=128), data)
    with pytest.raises(ValueError, match=r"`y.shape` must be \(\), as `loc` and `scale` give"):
        layer.writer().write(Y[0], 0.0, 1.0)


def test_shorter_runs_are_stored_and_follow_the_format():
    layer = kl.LatticeEntropyModel(run_length=100)
    twin = kl.LatticeEntropyModel.from_config(layer.get_config())
    found = reference.decode(twin, layer.compress(Y[0], 0.0, SCALE[0]), SCALE[0])
    np.testing.assert_array_equal(found, layer(Y[0], 0.0, SCALE[0])[0])
