"""Trains the best recipe on binarised MNIST: one Leech vector, and convolutional networks."""

from mnist_common import run

import keras_lattice as kl
from keras_lattice.experiments.training import Schedule


def create_model() -> kl.LatticeVAE:
    return kl.LatticeVAE(lattice="Leech", latent_dim=24, architecture="convolutional")


if __name__ == "__main__":
    run("mnist_leech", create_model, Schedule(epochs=40, learning_rate=3e-3, weight_decay=0.2))
