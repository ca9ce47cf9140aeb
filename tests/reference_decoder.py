"""A second decoder, written from docs/formats/klt.md in plain Python, one number at a time.

It covers lossless binary files of a model with gated networks and a sequential prior. It takes
weights and the lattice's bases and nearest point from the library, and nothing else.
"""

import hashlib
import math
import struct
import zlib

import numpy as np

MASK = 2**64 - 1


def splitmix(state, k):
    word = (state + (k + 1) * 0x9E3779B97F4A7C15) & MASK
    word = ((word ^ word >> 30) * 0xBF58476D1CE4E5B9) & MASK
    word = ((word ^ word >> 27) * 0x94D049BB133111EB) & MASK
    return word ^ word >> 31


def fraction(seed, stream, index, position):
    return (splitmix(splitmix(splitmix(splitmix(seed, 0), stream), index), position) >> 11) / 2**53


def clip(x, low, high):
    return min(max(x, low), high)


def exp(x):
    t = clip(x, -64, 64) / 1024
    result = (((t / 24 + 1 / 6) * t + 0.5) * t + 1) * t + 1
    for _ in range(10):
        result *= result
    return result


def sigmoid(x):
    return 1 / (1 + exp(-x))


def coarse_sigmoid(x):
    return sigmoid(round(clip(x, -18, 18) * 256) / 256)


def add_up(terms):
    total = 0.0
    for term in terms:
        total += term
    return total


def small_product(vector, matrix):
    return [
        add_up(v * m for v, m in zip(vector, column, strict=True)) for column in matrix.T.tolist()
    ]


def unit(values, bits):
    return 2.0 ** (math.frexp(max([2.0**-100, *map(abs, values)]))[1] - bits)


class Kernel:
    def __init__(self, weights):
        weights = np.asarray(weights, float)
        self.unit = unit(weights.ravel().tolist(), min(33 - len(weights).bit_length(), 20))
        self.columns = [[round(w / self.unit) for w in column] for column in weights.T.tolist()]

    def product(self, inputs, column, first_row=0):
        step, rows = unit(inputs, 20), self.columns[column][first_row:]
        return sum(round(x / step) * w for x, w in zip(inputs, rows, strict=False)) * (
            step * self.unit
        )


class Stream:
    def __init__(self, payload):
        self.words = list(struct.unpack(f"<{len(payload) // 4}I", payload))
        self.state = self.words.pop() << 32 | self.words.pop()

    def bit(self, chance):
        ones = clip(round(chance * 2**24), 1, 2**24 - 1)
        zeros, slot = 2**24 - ones, self.state % 2**24
        bit = slot >= zeros
        self.state = (self.state >> 24) * (ones if bit else zeros) + slot - (zeros if bit else 0)
        if self.state < 2**32:
            self.state = self.state << 32 | self.words.pop()
        return bit

    def integers(self, cdfs, low, high):
        ranges = [[low, high, 0.0, 1.0] for _ in cdfs]
        while pending := [(r, cdf) for r, cdf in zip(ranges, cdfs, strict=True) if r[0] < r[1]]:
            for state, cdf in pending:
                low, high, start, end = state
                middle = (low + high) // 2
                pivot = (
                    min(2 * low - 1, middle)
                    if low > 0
                    else max(2 * high - 1, middle)
                    if high <= 0
                    else 0
                )
                split = clip(cdf(pivot), start, end)
                above = self.bit((end - split) / (end - start) if end > start else 0.5)
                state[:] = [pivot + 1, high, split, end] if above else [low, pivot, start, split]
        return [(low, end - start) for low, _, start, end in ranges]


class Prior:
    def __init__(self, network):
        self.bias, self.count = network.bias.numpy().astype(float), network.components
        size, units = network.first_kernel.shape
        self.size, self.degrees = size, [j * (size - 1) // units for j in range(units)]
        inputs, degrees = np.arange(size), np.array(self.degrees)
        sources = np.concatenate([inputs, degrees])[:, None]
        self.first = Kernel(network.first_kernel * (inputs[:, None] <= degrees))
        self.second = Kernel(network.second_kernel * (degrees[:, None] <= degrees))
        self.last = Kernel(network.output_kernel * (sources < np.tile(inputs, len(self.bias))))
        self.biases = [b.numpy().tolist() for b in (network.first_bias, network.second_bias)]

    def outputs(self, y, hidden, deeper):
        k = len(y)
        new = [j for j, degree in enumerate(self.degrees) if degree == k - 1]
        hidden += [max(self.first.product(y, j) + self.biases[0][j], 0) for j in new]
        deeper += [max(self.second.product(hidden, j) + self.biases[1][j], 0) for j in new]
        columns = range(k, self.bias.size, self.size)
        shifts = [
            self.last.product(y, c) + self.last.product(deeper, c, self.size) for c in columns
        ]
        return (shifts + self.bias[:, k]).tolist()

    def cdf(self, outputs, flag, offset, step, scale):
        logits, locs, log_scales = (
            outputs[i * self.count : (i + 1) * self.count] for i in range(3)
        )
        weights = [exp(logit - max(logits)) for logit in logits]

        def cdf(pivot):
            y = (offset + (pivot + 0.5) * step) * scale
            smooth = add_up(
                w / add_up(weights) * sigmoid((y - loc) * exp(-clip(s, -10, 10)))
                for w, loc, s in zip(weights, locs, log_scales, strict=True)
            )
            return (1 - flag) * smooth + flag * (pivot >= 0)

        return cdf


def frame(lattice):
    reduced = lattice.reduced_basis
    gram, lower = np.rint(2 * reduced @ reduced.T) / 2, np.zeros(reduced.shape)
    for i, j in zip(*np.tril_indices(len(gram)), strict=True):
        rest = gram[i, j] - math.fsum(lower[i, :j] * lower[j, :j])
        lower[i, j] = math.sqrt(rest) if i == j else rest / lower[j, j]
    return lower[::-1, ::-1], np.rint(lattice.basis @ np.linalg.inv(reduced[::-1]))


def decode_latents(model, stream, dithers):
    """Returns the codes and the latents, given each example's dither coordinates by block."""
    prior, (triangle, to_symbols) = Prior(model.prior.parameters), frame(model.lattice)
    count = len(dithers)
    ys, hiddens, deepers, codes, latents = ([[] for _ in range(count)] for _ in range(5))
    for block, log_scale in enumerate(model.quantizer.log_scale.numpy().tolist()):
        scale, symbols = exp(log_scale), [[] for _ in range(count)]
        offsets = [
            np.array(small_product(small_product(-d[block], to_symbols), triangle)) for d in dithers
        ]
        for k, row in enumerate(triangle):
            outputs = list(map(prior.outputs, ys, hiddens, deepers))
            if k == 0:
                flags = [sigmoid(o[-1]) if len(o) > 3 * prior.count else 0.0 for o in outputs]
            cdfs = [
                prior.cdf(outputs[i], flags[i], offsets[i][k], row[k], scale) for i in range(count)
            ]
            for i, (symbol, mass) in enumerate(stream.integers(cdfs, -(2**44), 2**44)):
                flags[i] = flags[i] / max(mass, flags[i]) if symbol == 0 and flags[i] > 0 else 0.0
                offsets[i] += symbol * row
                ys[i].append(offsets[i][k] * scale)
                symbols[i].append(symbol)
        for i in range(count):
            code = np.rint(symbols[i] @ np.linalg.inv(to_symbols))
            codes[i] += code.tolist()
            latents[i] += [
                v * scale for v in small_product(code - dithers[i][block], model.lattice.basis)
            ]
    return codes, latents


def dense(layer):
    kernel, bias = Kernel(layer.kernel), layer.bias.numpy().tolist()
    return lambda x: [kernel.product(x, j) + b for j, b in enumerate(bias)]


def class_cdf(logits):
    weights = [exp(logit - max(logits)) for logit in logits]
    return lambda pivot: add_up(weights[: pivot + 1]) / add_up(weights)


def digest(label, weights):
    return hashlib.sha256(
        label + b"".join(w.numpy().astype("<f8").tobytes() for w in weights)
    ).digest()[:8]


def decode(model, data, condition=None):
    """Returns the examples of a file of one chunk."""
    fields = struct.unpack_from("<4sBB8sQHHQ3sBI", data)
    magic, version, content, fingerprint, seed, effort, _, count, dtype, rank, extra = fields
    assert (magic, version, content) == (b"\x89KLT", 1, 2)
    shape, end = struct.unpack_from(f"<{rank}I", data, 42), 42 + 4 * rank + extra
    header_crc, size, content_crc, seal = struct.unpack_from("<4I", data, end)
    payload = data[end + 16 :]
    assert (header_crc, size) == (zlib.crc32(data[:end]), len(payload))
    assert seal == zlib.crc32(struct.pack("<QI", 0, content_crc) + payload)
    lattice, label = model.lattice, f"{model.lattice.name} {model.prior.kind}".encode()
    inner = digest(label, [model.quantizer.log_scale, *model.prior.weights])
    assert fingerprint == digest(inner, [*model.decoder.weights, *model.likelihood.weights])

    stream = Stream(payload)
    choices = [c for c, _ in stream.integers([lambda k: (k + 1) / effort] * count, 0, effort - 1)]
    fractions = [
        [fraction(seed, c, i, k) for k in range(model.latent_dim)] for i, c in enumerate(choices)
    ]
    fractions = np.reshape(fractions, (count, -1, lattice.dim))
    dithers = fractions - lattice.coordinates(lattice.quantize(fractions @ lattice.basis)).numpy()
    codes, latents = decode_latents(model, stream, dithers)

    gated, last = dense(model.decoder.layers[0].dense), dense(model.decoder.layers[1])
    condition = np.zeros((count, 0)) if condition is None else np.float32(condition)
    offset, outputs = model.likelihood.offset.numpy(), []
    for latent, given in zip(latents, condition.tolist(), strict=True):
        gates, values = np.split(np.array(gated(latent + given)), 2)
        logits = last([coarse_sigmoid(g) * max(v, 0) for g, v in zip(gates, values, strict=True)])
        outputs.append(np.reshape(logits, offset.shape) + offset)
    if offset.ndim == 1:
        found = np.array([stream.bit(coarse_sigmoid(v)) for v in np.ravel(outputs)], "u1")
    else:
        cdfs = [class_cdf(logits.tolist()) for example in outputs for logits in example.T]
        found = np.array([value for value, _ in stream.integers(cdfs, 0, len(offset) - 1)], "<u4")
    assert (stream.state, stream.words) == (2**32, [])
    decoded = (
        np.array(choices, "<u2").tobytes()
        + np.array(codes, "<i4").tobytes()
        + found.tobytes()
        + condition.astype("<f4").tobytes()
    )
    assert content_crc == zlib.crc32(decoded)
    return found.astype(dtype.decode()).reshape(count, *shape)
