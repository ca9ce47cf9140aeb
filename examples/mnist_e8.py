"""Trains an E8 lattice VAE on binarised MNIST, reports its code length, saves and exports it."""

from mnist_common import run

import keras_lattice as kl
from keras_lattice.experiments.training import Schedule


def create_model() -> kl.LatticeVAE:
    return kl.LatticeVAE(
        lattice="E8", latent_dim=32, architecture="gated", method="direct", prior="autoregressive"
    )


if __name__ == "__main__":
    run("mnist_e8", create_model, Schedule(epochs=30, learning_rate=1e-2, weight_decay=0.1))
