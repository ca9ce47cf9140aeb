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

    assert file.read(4) == bytes.fromhex("894b5643")
    codec = {"version": take("u1"), "metric": take("u1")}
    first, second, third = take("u1", 3)
    d, m, n = take("<u2", 3)
    if codec["version"] == 2:
        codec |= {"widths": (first, second, third), "is_normalised": 1, "size": take("<u2")}
    else:
        codec |= {"widths": (8, 8 * first, 16 * third), "is_normalised": second}
        codec["memories"] = take("u1", 8)
    codec["unit"], _ = take("<f8", 2)
    codec["origin"] = np.array(take("<f8", d))
    units = np.array(take("<f4", n))
    codec["scale_knots"], codec["length_knots"] = take("<f4", 2, 257)
    codec["gains"], _, _ = take("<f4", 3, m)
    codec["centroids"] = np.array(take("<i2", n, d)) * units[:, None]
    codec["basis"] = np.array(take("<i2", d, m)) / 2**15
    if codec["version"] == 2:
        codec["stages"], codec["tables"], _ = take("<u2", m), take("<i2", m, 3, 16), take("<f4", m)
    else:
        codec["tables"] = {k: take("<i2", 2 ** (k + codec["memories"][k - 1])) for k in range(1, 9)}
        codec["bits"] = take("u1", m)
        codec["size"] = (sum(codec["widths"]) + sum(codec["bits"])) // 8
    assert zlib.crc32(data[: file.tell()]) == take("<u4")
    return codec, file.tell()


def read_header(codec, code):
    """Returns a code's cluster, scale and length."""

    def number(knots, field):
        a, fraction = int(field[:8], 2), int("0" + field[8:], 2) / 2 ** len(field[8:])
        return knots[a] + (knots[a + 1] - knots[a]) * fraction

    bits, (c, s, t) = "".join(f"{byte:08b}" for byte in code), codec["widths"]
    length = number(codec["length_knots"], bits[c + s : c + s + t]) if t else 1
    cluster = int("0" + bits[:c], 2) % len(codec["centroids"])
    return cluster, number(codec["scale_knots"], bits[c : c + s]), length


def additive_entries(codec, code):
    ring = [int(digit, 16) for digit in code.hex()[sum(codec["widths"]) // 4 :]]
    pairs = zip(codec["stages"], codec["tables"], strict=True)
    return [a[ring[t]] + b[ring[t - 1]] + c[ring[t - 2]] for t, (a, b, c) in pairs]


def window_entries(codec, code):
    # Eight zeros stand for the bits before the first.
    trellis = code[sum(codec["widths"]) // 8 :]
    bits = [0] * 8 + [byte >> place & 1 for byte in trellis for place in range(8)]
    entries, end = [], 8
    for k in codec["bits"]:
        window = bits[end - codec["memories"][k - 1] : end + k]
        entries.append(codec["tables"][k][sum(b << i for i, b in enumerate(window))])
        end += k
    assert end == len(bits)
    return entries


def decode(codec, code):
    def unit(x):
        return x / np.linalg.norm(x) if x.any() else x

    cluster, scale, length = read_header(codec, code)
    entries = (additive_entries if codec["version"] == 2 else window_entries)(codec, bytes(code))
    v = np.array(entries) / 2**12 * codec["gains"]
    c = codec["centroids"][cluster]
    p = c + scale * (codec["basis"] @ (unit(v) if codec["is_normalised"] else v))
    if codec["metric"] == 0 or codec["widths"][2]:
        p = unit(p + c * (1 - p @ p) / (2 * c @ c + 1 / 16))
    return codec["origin"] + codec["unit"] * length * p


def read_index(data):
    """Returns the vectors of a .klv file."""
    assert data[:5] == bytes.fromhex("894b4c5601")
    codec, size = read_codec(data[21:])
    commits = [(*struct.unpack_from("<QII", data, at), at) for at in (5, 21 + size)]
    rows, checksum = max(c[:2] for c in commits if c[2] == zlib.crc32(data[c[3] : c[3] + 12]))
    width = codec["size"]
    codes = data[37 + size :][: rows * width]
    assert zlib.crc32(codes) == checksum
    return np.array([decode(codec, codes[row * width :][:width]) for row in range(rows)])
