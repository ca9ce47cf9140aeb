import sys

import numpy as np
import pytest

import keras_lattice_runtime as rt
from keras_lattice_runtime.entropy import _passes
from tests.common import latents

Y, LOC, SCALE = latents((3, 1, 700))
MASK = np.arange(700)[None] % 3 > 0
PASSES = [(LOC[0], SCALE[0]), (LOC[1], SCALE[1], MASK, 1.5), (LOC[2], SCALE[2])]


def written(coder):
    writer = coder.writer()
    return [writer.write(y, *given) for y, given in zip(Y, PASSES, strict=True)], writer.finish()


def read(coder, data, conditions=PASSES):
    reader = coder.reader(data)
    values = [reader.read(*given) for given in conditions]
    reader.finish()
    return values


@pytest.mark.parametrize("segment", [2**21, 1000])
def test_passes_give_the_usual_values_for_one_overhead_a_segment(segment, monkeypatch):
    monkeypatch.setattr(_passes, "_VALUES_PER_SEGMENT", segment)
    coder, nats = rt.EntropyCoder(), 0
    values, data = written(coder)
    np.testing.assert_array_equal(read(coder, data), values)
    for y, given, found in zip(Y, PASSES, values, strict=True):
        expected, length = coder.quantize(y, *given)
        np.testing.assert_array_equal(found, expected)
        nats += length[0]
    assert 4 < len(data) - nats / np.log(256) < (9 if segment > 1000 else 17)


def test_other_bytes_or_other_passes_are_refused(rng):
    coder = rt.EntropyCoder()
    data = written(coder)[1]
    places = [*range(4), *rng.integers(len(data), size=60)]
    flipped = [data[:i] + bytes([data[i] ^ 1 << i % 8]) + data[i + 1 :] for i in places]
    cases = [(bad, PASSES) for bad in (b"", b"\xff" * 9, data[:-1], data + b"\1", *flipped)]
    for bad, conditions in [*cases, (data, PASSES[:2]), (data, PASSES[::-1]), (data, PASSES * 2)]:
        with pytest.raises(rt.FormatError):
            read(coder, bad, conditions)
    with pytest.raises(rt.FormatError):
        read(rt.EntropyCoder(run_length=128), data)


def test_nothing_is_written_after_finish():
    writer = rt.EntropyCoder().writer()
    writer.write(Y[0], *PASSES[0])
    data = writer.finish()
    with pytest.raises(ValueError, match="finished"):
        writer.write(Y[1], *PASSES[1])
    assert writer.finish() == data


def test_refused_passes_reused_arrays_and_new_tables_leave_a_writer_unharmed():
    coder = rt.EntropyCoder()
    expected, writer = written(coder)[1], coder.writer()
    coder.tables = rt.EntropyCoder(distribution="laplace").tables
    for y, given in zip(Y, PASSES, strict=True):
        with pytest.raises(ValueError, match=r"`y.shape` must be \(\), as `loc` and `scale` give"):
            writer.write(y, 0.0, 1.0)
        with pytest.raises(ValueError, match="`y` must be finite"):
            writer.write(y * np.nan, *given)
        buffers = [np.array(argument) for argument in (y, *given)]
        for buffer in (writer.write(*buffers), *buffers):
            buffer[...] = 0
    assert writer.finish() == expected


def test_a_pass_costs_the_same_however_many_went_before():
    coder, ones = rt.EntropyCoder(), np.ones(16)

    def calls_in_each_pass(run):
        counts = []
        for _ in range(100):
            events = []
            sys.setprofile(lambda *event, events=events: events.append(event[1]))
            try:
                run()
            finally:
                sys.setprofile(None)
            counts.append(len(events))
        return counts

    read(coder, written(coder)[1])  # Compiles.
    writer = coder.writer()
    writing = calls_in_each_pass(lambda: writer.write(ones, 0.0, ones))
    reader = coder.reader(writer.finish())
    reading = calls_in_each_pass(lambda: reader.read(0.0, ones))
    assert min(writing[-5:]) <= min(writing[:5])
    assert min(reading[-5:]) <= min(reading[:5])
