"""Wrote torch_v1, on PyTorch. Those files are never made again."""

import gzip
import io

import keras
import numpy as np
import torch

import keras_lattice as kl
from tests.common import GOLDEN
from tests.portable.helpers import perturb

X = torch.tensor(np.random.default_rng(0).normal(size=(2, 2, 3, 16)), dtype=torch.float32)
LAYERS = {
    "quantizer": lambda: kl.LatticeQuantizer("E8", 0.5),
    "dithered": lambda: kl.DitheredLattice("D4", 0.5, learn_scale=True),
    "autoregressive": lambda: kl.LatticePrior("D4", components=1, hidden_units=4),
    "theta": lambda: kl.LatticePrior("A2", "theta", max_norm=8),
    "levels": lambda: kl.LatticeTokenizer(levels=(8, 5, 5), blocks=1, track_usage=True),
    "FSQ": lambda: kl.FSQ((8, 5, 5), blocks=1),
    "entropy": lambda: kl.LatticeEntropyModel(states=4),
    "GDN": kl.GDN,
    "gated": lambda: kl.layers.GatedDense(2),
    "residual": kl.layers.ResidualBlock,
}


def create():
    return torch.nn.ModuleDict({name: create() for name, create in LAYERS.items()})


def outputs(module, mode):
    return {name: layer(X) for name, layer in module.train(mode).items()}


def write(name, value):
    file = io.BytesIO()
    torch.save(value, file)
    (GOLDEN / "torch_v1" / name).write_bytes(gzip.compress(file.getvalue()))


def main():
    (GOLDEN / "torch_v1").mkdir()
    keras.utils.set_random_seed(0)
    module = create()
    outputs(module, True)
    for layer in module.values():
        perturb(layer)
    write("module.pt.gz", torch.nn.ModuleList([module["dithered"], module["levels"]]))
    state = {name: value.clone() for name, value in module.state_dict().items()}
    # An optimiser's own checkpoint knows the parameters only by their order.
    parameters = [parameter.detach().clone() for parameter in module.parameters()]
    with torch.no_grad():
        answers = {"training": outputs(module, True), "inference": outputs(module, False)}
    write("checkpoint.pt.gz", {"state_dict": state, "parameters": parameters, **answers})


if __name__ == "__main__":
    main()
