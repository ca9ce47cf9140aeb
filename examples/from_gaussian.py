"""Turns two trained Gaussian VAEs into E8 ones: the library's own, and a hand-written one."""

import keras
from common import parse
from keras import layers

import keras_lattice as kl
from keras_lattice import data
from keras_lattice.experiments import plots, training


def train_tutorial_style(
    splits: data.Splits, epochs: int
) -> tuple[kl.GaussianVAE, tuple[keras.Model, keras.Model]]:
    """Returns a VAE, and its networks as the Keras tutorial has them: two heads, and a sigmoid."""
    images, latents = keras.Input(splits.train.shape[1:]), keras.Input((16,))
    hidden = layers.Dense(400, "relu")(layers.Flatten()(images))
    heads = [layers.Dense(16, name="z_mean")(hidden), layers.Dense(16, name="z_log_var")(hidden)]
    logits = layers.Dense(splits.train[0].size)(layers.Dense(400, "relu")(latents))
    # GaussianVAE stands in for the tutorial's `train_step`: it has the same loss.
    trainer = kl.GaussianVAE(
        encoder=keras.Model(images, layers.Concatenate()(heads)),
        decoder=keras.Model(latents, logits),
        data_dependent_variance=True,
    )
    fit(trainer, splits, epochs, 3e-3)
    return trainer, (
        keras.Model(images, heads),
        keras.Model(latents, layers.Activation("sigmoid")(logits)),
    )


def fit(model: keras.Model, splits: data.Splits, epochs: int, learning_rate: float) -> None:
    batches = training.batches(splits.train, 200, shuffle=True)
    model.compile(
        keras.optimizers.Adam(
            keras.optimizers.schedules.CosineDecay(learning_rate, epochs * len(batches))
        )
    )
    model.fit(batches, epochs=epochs, shuffle=False, verbose=0)


def main() -> None:
    args, splits = parse("binarized_mnist", epochs=10, likelihood="bernoulli")
    rows = {}

    def report(label: str, model: kl.models.Autoencoder) -> None:
        print(f"| {label} | {model.negative_log_likelihood(splits.test).mean():.2f} |", flush=True)
        rows[label] = model.sample(14)

    print("| model | test NLL |\n| --- | --- |")
    gaussian = kl.GaussianVAE(32, prior="autoregressive")
    training.train(gaussian, splits, training.Schedule(args.epochs, 1e-2), validate=False)
    report("GaussianVAE", gaussian)
    report("as E8, frozen", kl.LatticeVAE.from_gaussian(gaussian, splits.train, "E8", args.epochs))

    original, networks = train_tutorial_style(splits, args.epochs)
    report("tutorial-style VAE", original)
    converted = kl.LatticeVAE.from_gaussian(networks, splits.train, "E8", args.epochs)
    report("that as E8, frozen", converted)
    fit(converted, splits, max(args.epochs // 2, 1), 1e-3)
    report("that, fine-tuned", converted)
    plots.image_rows(rows, args.out / "conversion.png")


if __name__ == "__main__":
    main()
