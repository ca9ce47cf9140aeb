"""A slow decoder that follows docs/formats/klv.md, and shares no code with the library."""

import io
import struct
import zlib

import numpy as np


def read_codec(data):
    """Returns the fields of the codec that `data` starts with, and its size."""
    file = io.BytesIO(data)

    def take(dtype, *shape):
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        return np.frombuffer(file.read(size), dtype).reshape(shape).tolist()

    assert file.read(5) == bytes.fromhex("894b564301")
    codec = {name: take("u1") for name in ("metric", "scale_bytes", "is_normalised", "has_length")}
    d, m, n = take("<u2", 3)
    codec["memories"] = take("u1", 8)
    codec["unit"], _ = take("<f8", 2)
    codec["origin"] = np.array(take("<f8", d))
    units = np.array(take("<f4", n))
    codec["scale_knots"], codec["length_knots"] = take("<f4", 2, 257)
    codec["gains"], _, _ = take("<f4", 3, m)
    codec["centroids"] = np.array(take("<i2", n, d)) * units[:, None]
    codec["basis"] = np.array(take("<i2", d, m)) / 2**15
    codec["tables"] = {k: take("<i2", 2 ** (k + codec["memories"][k - 1])) for k in range(1, 9)}
    codec["bits"] = take("u1", m)
    assert zlib.crc32(data[: file.tell()]) == take("<u4")
    return codec, file.tell()


def decode(codec, code):
    code = bytes(code)

    def number(knots, a, b=0):
        return knots[a] + (knots[a + 1] - knots[a]) * b / 256

    def unit(x):
        return x / np.linalg.norm(x) if x.any() else x

    length_at = 1 + codec["scale_bytes"]
    bits_at = length_at + 2 * codec["has_length"]
    # Eight zeros stand for the bits before the first.
    bits = [0] * 8 + [byte >> place & 1 for byte in code[bits_at:] for place in range(8)]
    v, end = [], 8
    for k, gain in zip(codec["bits"], codec["gains"], strict=True):
        window = bits[end - codec["memories"][k - 1] : end + k]
        v.append(gain * codec["tables"][k][sum(b << i for i, b in enumerate(window))] / 2**12)
        end += k
    assert end == len(bits)
    v = unit(np.array(v)) if codec["is_normalised"] else np.array(v)
    c = codec["centroids"][code[0] % len(codec["centroids"])]
    p = c + number(codec["scale_knots"], *code[1:length_at]) * (codec["basis"] @ v)
    if codec["metric"] == 0 or codec["has_length"]:
        p = unit(p + c * (1 - p @ p) / (2 * c @ c + 1 / 16))
    if codec["has_length"]:
        p = p * number(codec["length_knots"], *code[length_at:bits_at])
    return codec["origin"] + codec["unit"] * p


def read_index(data):
    """Returns the vectors of a .klv file."""
    assert data[:5] == bytes.fromhex("894b4c5601")
    codec, size = read_codec(data[21:])
    commits = [(*struct.unpack_from("<QII", data, at), at) for at in (5, 21 + size)]
    rows, checksum = max(c[:2] for c in commits if c[2] == zlib.crc32(data[c[3] : c[3] + 12]))
    width = 1 + codec["scale_bytes"] + 2 * codec["has_length"] + sum(codec["bits"]) // 8
    codes = data[37 + size :][: rows * width]
    assert zlib.crc32(codes) == checksum
    return np.array([decode(codec, codes[row * width :][:width]) for row in range(rows)])
