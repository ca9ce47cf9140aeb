"""Writes the golden files of the entropy coder's formats. Existing ones are never rewritten."""

import hashlib

import numpy as np

from keras_lattice_runtime.entropy import _header, _storage
from keras_lattice_runtime.entropy._codes import PARITY_CHECKS
from tests.common import GOLDEN, latents

SETTINGS = [
    (name, states, distribution)
    for distribution in ("normal", "laplace")
    for name, states in [
        ("E8", 32),
        ("Z", 32),
        ("round", 32),
        *(("trellis", n) for n in PARITY_CHECKS),
    ]
]
# What `large_digest` gave for the layer of the first release, which coded with constriction.
LARGE_DIGESTS = {"trellis": "1613db84d5728824", "E8": "9573b46794608a12"}


def large_digest(coder):
    """Hashes bytes too long to store. Their inputs are exact, and so the same on every machine."""
    bits = np.random.PCG64(0).random_raw((3, 150_000)).view(np.uint8).reshape(3, -1, 8) / 256
    scale = np.ldexp(1 + bits[..., 0], (10 * bits[..., 1]).astype(int) - 4)
    loc = bits[..., 2]
    y = loc + scale * (bits[..., 3:6].sum(-1) - 1.5) * np.where(bits[..., 6] > 0, 2, 64)
    writer = coder.writer()
    writer.write(y[0], loc[0], scale[0])
    writer.write(y[1], loc[1], scale[1], bits[1, :, 7] > 0.25, 1.5)
    return hashlib.sha256(coder.compress(y, loc, scale) + writer.finish()).hexdigest()[:16]


def make_bytes(folder):
    # The frameworks load here, so that tests which need none can import this file.
    import keras

    import keras_lattice as kl
    from tests.helpers import perturb

    y, loc, scale = latents((2, 30, 4), 0.05, 80)
    y[0, 0, :2], mask = [200, -30_000], np.arange(30)[:, None] % 7 > 0
    answers = {"y": y, "loc": loc, "scale": scale, "mask": mask}
    for setting in SETTINGS:
        layer = kl.LatticeEntropyModel(*setting)
        answers[f"{setting} bytes"] = np.frombuffer(layer.compress(y, loc, scale, mask, 0.9), "u1")
        answers[f"{setting} values"] = layer(y, loc, scale, mask=mask, step=0.9)[0]

    inputs, layer = keras.Input((None, 4)), kl.LatticeEntropyModel(states=8)
    model = perturb(keras.Model(inputs, layer(inputs)))
    long = latents((1, 300, 4), 0.5, 3)[0]
    layer.adapt(long)
    model.save(folder / "adapted.keras")
    answers |= {
        "adapted bytes": np.frombuffer(layer.compress(long), "u1"),
        "adapted values": model(long)[0],
    }
    np.savez_compressed(folder / "answers.npz", **answers)


def make_coder(folder):
    import keras

    import keras_lattice  # noqa: F401

    model = keras.saving.load_model(GOLDEN / "entropy_v1/adapted.keras")
    model.layers[-1].coder().save(folder / "adapted.kle")


def main():
    for name, make in [
        (f"entropy_v{_header.VERSION}", make_bytes),
        (f"entropy_coder_v{_storage.VERSION}", make_coder),
    ]:
        if not (GOLDEN / name).exists():
            (GOLDEN / name).mkdir()
            make(GOLDEN / name)


if __name__ == "__main__":
    main()
