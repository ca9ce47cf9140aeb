"""Writes the golden files of a new format version. Existing ones are never rewritten."""

from pathlib import Path

import keras
import numpy as np
from keras_lattice.compression.container import VERSION

import keras_lattice as kl
from tests.helpers import built, perturb, stripes

X = stripes(6, side=4)
LATTICES = ["Z2", "A2", "D4", "E8", "BW16", "Leech", "D5*", "A3*"]
UNEVEN = {
    "Z3": (8, 6, 5),
    "A2": (7, 11),
    "D4": (8, 4, 4, 2),
    "D3*": (3, 7, 5),
    "E8": (8, 8, 4, 4, 4, 4, 2, 2),
}


def layers_model():
    inputs = keras.Input((4, 4))
    quantized, tokens = kl.LatticeTokenizer("E8", 4, blocks=1, stages=2, name="tokenizer")(inputs)
    latents, scale = kl.DitheredLattice("A2", 0.5, True, True, seed=3, name="quantizer")(quantized)
    rate = kl.LatticePrior("A2", "factorized", name="prior")(latents, scale=scale)
    return perturb(keras.Model(inputs, [kl.LatticeQuantizer("D4")(latents), tokens, rate]))


def write_uneven_tokens(folder):
    inputs = keras.Input((4, 4))
    layer = kl.LatticeTokenizer("E8", UNEVEN["E8"], blocks=1, stages=2)
    model = perturb(keras.Model(inputs, layer(inputs)))
    model.save(folder / "uneven.keras")
    answers = dict(zip(("quantized", "tokens"), map(np.asarray, model(X)), strict=True))
    for name, moduli in UNEVEN.items():
        layer = kl.LatticeTokenizer(name, moduli)
        answers[f"{name} tokens"] = tokens = np.arange(8)[:, None] * 12_345 % layer.vocabulary_size
        answers[f"{name} codewords"] = layer.detokenize(tokens).numpy()
    np.savez_compressed(folder / "uneven.npz", **answers)


def main():
    folder = Path(__file__).parent / f"v{VERSION}"
    folder.mkdir()
    keras.utils.set_random_seed(0)
    models = {
        "e8": kl.LatticeVAE("E8", 16, width=4, prior_options={"hidden_units": 12}),
        "leech": kl.LatticeVAE(
            "Leech", 24, "convolutional", prior="factorized", width=2, likelihood="logistic"
        ),
        "laplace": kl.LatticeVAE("Z", 3, "linear", prior="laplace"),
        "theta": kl.LatticeVAE("A2", 4, "linear", "gaussian_proxy", "theta", likelihood="gaussian"),
        "gaussian": kl.GaussianVAE(2, "linear", "autoregressive"),
        "concrete": kl.ConcreteVAE(4, "linear"),
        "vq": kl.VQVAE(4, "linear", 2, 8),
    }
    answers = {"x": X}
    for name, model in models.items():
        built(model, X).save(folder / f"{name}.keras")
        answers[f"{name} codes"] = codes = model.encode(X, seed=11)
        answers[f"{name} means"] = model.decode(codes, seed=11)
        answers[f"{name} nll"] = model.negative_log_likelihood(X, seed=11)
    for name in ("e8", "leech", "laplace"):
        (folder / f"{name}.klt").write_bytes(models[name].compress(X, effort=3, seed=11))
    (folder / "e8 lossy.klt").write_bytes(models["e8"].compress(X, lossless=False, seed=11))

    model = layers_model()
    model.save(folder / "layers.keras")
    answers |= {f"layers {i}": output.numpy() for i, output in enumerate(model(X))}
    coder = kl.LatticeCoder(model.get_layer("quantizer"), model.get_layer("prior"))
    (folder / "codes.klt").write_bytes(coder.compress_codes(7 * X.astype(int) - 3))

    for name in LATTICES:
        digits = np.arange(3 * kl.get_lattice(name).dim).reshape(3, -1) * 7 % 11 % 4
        answers[f"{name} digits"] = digits
        answers[f"{name} latents"] = kl.DitheredLattice(name).decode(digits, seed=11).numpy()
        answers[f"{name} codewords"] = (
            kl.LatticeTokenizer(name, digits=True).detokenize(digits).numpy()
        )
    np.savez_compressed(folder / "answers.npz", **answers)
    write_uneven_tokens(folder)


if __name__ == "__main__":
    main()
