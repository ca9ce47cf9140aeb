"""Trains one lattice VAE on several machines. Run it on each, with its own TF_CONFIG."""

import argparse
from pathlib import Path

import keras
import tensorflow as tf

import keras_lattice as kl
from keras_lattice import data


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default="sample", help="an .npz or a TFDS name (%(default)s)")
    parser.add_argument("--epochs", type=int, default=10, help="(%(default)s)")
    parser.add_argument("--out", type=Path, default=Path("runs/multi_worker"), help="(%(default)s)")
    args = parser.parse_args()

    # The strategy must exist before any op runs.
    strategy = tf.distribute.MultiWorkerMirroredStrategy()
    digits = data.load(args.data)
    # Each worker takes its share of every batch, so all must shuffle alike.
    keras.utils.set_random_seed(0)
    batches = tf.data.Dataset.from_tensor_slices(digits.train).shuffle(10_000).batch(200)

    with strategy.scope():
        model = kl.LatticeVAE("E8", latent_dim=32)
        model.compile(keras.optimizers.Adam(3e-3))
    model.fit(
        batches, validation_data=digits.validation, epochs=args.epochs, shuffle=False, verbose=2
    )
    model.save(args.out / "model.keras")


if __name__ == "__main__":
    main()
