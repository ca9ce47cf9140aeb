"""A plain PyTorch module around any of the layers. Import it only on PyTorch."""

import keras
import torch

from tests.portable.layers import takes_integers

X = torch.randn(5, 2, 3, 16, generator=torch.Generator().manual_seed(0))


class Net(torch.nn.Module):
    def __init__(self, layer, build=True):
        super().__init__()
        self.encoder, self.layer = torch.nn.Linear(16, 16), layer
        self.takes_integers = takes_integers(layer)
        if hasattr(layer, "learn_prior") and build:
            layer.learn_prior = True
        if build and not layer.built:
            layer.build((None, None, None, 16))

    def forward(self, x):
        x = self.encoder(x)
        return self.layer((3 * x.abs()).clamp(max=19).int() if self.takes_integers else x)


def trained(module):
    """Moves the weights, the counter of the noise and any counts off their start."""
    module.train()(X)
    with torch.no_grad():
        for weight in module.parameters():
            if weight.requires_grad:
                weight.add_(0.1 * torch.rand_like(weight))
    return module


def loss(outputs):
    return sum(y.square().mean() for y in keras.tree.flatten(outputs) if y.requires_grad)


def assert_equal(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=0, atol=0)
