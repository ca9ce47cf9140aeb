"""Takes the difference of two codes, a bold digit's less a thin one's, and adds it to others."""

import numpy as np
from common import parse

import keras_lattice as kl
from keras_lattice.experiments import plots, training


def main() -> None:
    args, splits = parse("sample", epochs=40, likelihood="bernoulli")
    model = kl.LatticeVAE("E8", latent_dim=16)
    training.train(model, splits, training.Schedule(args.epochs, 1e-2), validate=False)

    thin_digit = splits.test[:1]
    bold_digit = thin_digit | np.roll(thin_digit, 1, 1) | np.roll(thin_digit, 1, 2)
    digits = splits.test[1:13]
    thin, bold, others = (
        kl.Code(model.encode(x, seed), seed)
        for seed, x in enumerate((thin_digit, bold_digit, digits))
    )
    rows = {
        "thin, bold": np.concatenate([thin_digit, bold_digit]),
        "x": model.decode(others),
        "x + (bold - thin)": model.decode(others + (bold - thin)),
        "x - (bold - thin)": model.decode(others - (bold - thin)),
    }
    plots.image_rows(rows, args.out / "algebra.png")
    print(f"Wrote {args.out / 'algebra.png'}")


if __name__ == "__main__":
    main()
