"""A second decoder of the entropy coder's bytes, written in plain Python from the format's page."""

import math
import struct
import zlib

import constriction
import numpy as np

CHECKS = {4: (0o5, 0o2), 32: (0o45, 0o10), 256: (0o515, 0o362)}
GENERATORS = (0b11110000, 0b00111100, 0b00001111, 0b01010101)
TOTAL = 2**24


class Stack:
    def __init__(self, payload):
        self.words = list(np.frombuffer(payload + bytes(-len(payload) % 4), "<u4").tolist())
        self.state = 0
        self.refill()
        self.refill()

    def refill(self):
        if self.state < 2**32 and self.words:
            self.state = self.state << 32 | self.words.pop()

    def read(self, frequencies):
        slot, symbol = self.state % TOTAL, 0
        while slot >= frequencies[symbol]:
            slot, symbol = slot - frequencies[symbol], symbol + 1
        self.state = (self.state >> 24) * frequencies[symbol] + slot
        self.refill()
        return symbol

    def uniform(self, size):
        share = TOTAL // size
        symbol = min(self.state % TOTAL // share, size - 1)
        width = TOTAL - symbol * share if symbol == size - 1 else share
        self.state = (self.state >> 24) * width + self.state % TOTAL - symbol * share
        self.refill()
        return symbol

    def remainder(self):
        return [*self.words, self.state]


class ConstrictionStack:
    """The same stack, by another library's rANS coder."""

    def __init__(self, payload):
        words = np.frombuffer(payload + bytes(-len(payload) % 4), "<u4").astype(np.uint32)
        self.coder = constriction.stream.stack.AnsCoder(words)

    def read(self, frequencies):
        # constriction adds 1 to each frequency.
        table = np.array(frequencies, float) - 1
        return self.coder.decode(constriction.stream.model.Categorical(table, perfect=False))

    def uniform(self, size):
        return self.coder.decode(constriction.stream.model.Uniform(size))

    def remainder(self):
        return self.coder.get_compressed().tolist()


def apportion(weights):
    total = 0.0
    for weight in weights:
        total += weight
    shares = [math.floor(weight * ((TOTAL - len(weights) - 1) / total)) + 1 for weight in weights]
    shares[shares.index(max(shares))] += TOTAL - sum(shares)
    return shares


def word(number):
    bits = 0
    for k, generator in enumerate(GENERATORS):
        bits ^= generator * (number >> k & 1)
    return [bits >> (7 - k) & 1 for k in range(8)]


def classify(scale):
    (bits,) = struct.unpack("<I", struct.pack("<f", min(max(scale, 2**-4), 2**21)))
    number = ((bits + 2**19) >> 20) - 984
    shift = max(number - 59, 0) >> 3
    return number - 8 * shift, shift


def decode(coder, data, scales, stack_type=Stack):
    """Returns `values - loc` for `(examples, size)` scales, at a step of 1 and with no mask."""
    coded, half_steps, frequencies, offsets = (t.tolist() for t in coder.tables)
    assert data[0] == 0xE2
    stack, size = stack_type(data[3:]), scales.shape[1]
    bins, shifts = zip(*map(classify, scales.ravel().tolist()), strict=True)
    length, runs = 8 if coder.quantizer == "E8" else coder.run_length, []
    for start in range(0, len(bins), size):
        places = [i for i in range(start, start + size) if coded[bins[i]]]
        runs += [places[i : i + length] for i in range(0, len(places), length)]

    def odd(i, kind):
        return 2 * sum(frequencies[bins[i]][kind][1::2])

    table = [0] * len(bins)
    if coder.quantizer == "E8":
        for run in (run for run in runs if len(run) == 8):
            pairs = [(float(TOTAL - odd(i, 1)), float(odd(i, 1))) for i in run]
            weights = [
                math.prod(p[b] for p, b in zip(pairs, word(n), strict=True)) for n in range(16)
            ]
            for i, bit in zip(run, word(stack.read(apportion(weights))), strict=True):
                table[i] = 1 + bit
    else:
        runs, states = sorted(runs, key=lambda run: -len(run)), [0] * len(runs)
        h0, h1 = CHECKS[coder.states]
        for place in range(length):
            for r, run in enumerate(runs):
                if place < len(run):
                    s, i = states[r], run[place]
                    bit = stack.read([TOTAL - odd(i, 1 + s % 2), odd(i, 1 + s % 2)])
                    table[i], states[r] = 1 + 2 * (s % 2) + bit, (s ^ (s & 1) * h0 ^ bit * h1) >> 1

    k, kinds = [0] * len(bins), [(t + 1) // 2 for t in table]
    for i in sorted(range(len(bins)), key=lambda i: (bins[i], table[i])):
        row = frequencies[bins[i]][kinds[i]]
        weights = [row[abs(e)] * (not table[i] or e % 2 != table[i] % 2) for e in range(-129, 130)]
        k[i] = stack.read(apportion(weights)) - 129
    escaped = [i for i in range(len(k)) if abs(k[i]) >= 128]
    for i, bits in zip(escaped, [stack.uniform(24) for _ in escaped], strict=True):
        k[i] += (2 if k[i] > 0 else -2) * (2**bits + (bits and stack.uniform(2**bits)) - 1)
    for i, s in enumerate(shifts):
        if s:
            k[i] = 2 * ((k[i] >> 1 << s) - 2 ** (s - 1) + stack.uniform(2**s)) + k[i] % 2

    name = f"trellis{coder.states}" if coder.quantizer == "trellis" else coder.quantizer
    name += f"/{length}" if coder.quantizer == "trellis" and length != 1024 else ""
    tables_check = zlib.crc32(
        name.encode() + b"".join(t.astype("<i4").tobytes() for t in coder.tables)
    )
    plan_check = zlib.crc32(
        struct.pack("<IIf", *scales.shape, 1) + bytes([*bins, *shifts, *[1] * len(k)])
    )
    assert list(data[1:3]) == [tables_check % 256, plan_check % 256]
    seal = zlib.crc32(struct.pack(f"<II{len(k)}i", tables_check, plan_check, *k))
    assert stack.remainder() == [seal]

    def value(i):
        m, b, kind = abs(k[i]), bins[i], kinds[i]
        offset = 0 if shifts[i] else offsets[b][kind][min(m, 128 + m % 2)]
        return np.sign(k[i]) * (half_steps[b][kind] * (2 * m - kind // 2) + offset) / 256

    return np.float32([value(i) for i in range(len(k))]).reshape(scales.shape)
