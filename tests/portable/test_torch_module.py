"""Every layer as the child of a plain `torch.nn.Module`."""

import copy
import functools
import warnings

import keras
import numpy as np
import pytest

import keras_lattice as kl
from tests.portable.helpers import framework as torch
from tests.portable.helpers import only_on, perturb
from tests.portable.layers import LAYERS, WEIGHTS

pytestmark = only_on("torch")


@pytest.fixture(params=LAYERS)
def create(request):
    return LAYERS[request.param]


@pytest.fixture
def x():
    return torch.randn(4, 3, 16)


def around(layer):
    return torch.nn.Sequential(torch.nn.Linear(16, 16), layer)


def trained(create, x):
    module = around(create())
    module(x)
    perturb(module[1])
    return module


def loss(outputs):
    return sum(y.square().mean() for y in keras.tree.flatten(outputs) if y.requires_grad)


def gradients(module, outputs):
    module.zero_grad()
    loss(outputs).backward()
    return [parameter.grad for parameter in module.parameters() if parameter.requires_grad]


def assert_equal(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=0, atol=0)


def test_an_optimiser_trains_every_weight(create, x):
    module = trained(create, x)
    weights = [w.value for w in module[1].trainable_weights] + [module[0].weight]
    before = [weight.detach().clone() for weight in weights]
    optimizer = torch.optim.SGD(module.parameters(), 0.1)
    loss(module(x)).backward()
    optimizer.step()
    assert not any(map(torch.equal, weights, before))


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("has_parent", [True, False])
@pytest.mark.parametrize("built_by", ["call", "load_state_dict"])
def test_weights_that_an_optimiser_has_missed_get_one_warning(name, x, has_parent, built_by):
    layer, source = LAYERS[name](), LAYERS[name]()
    module = torch.nn.Sequential(layer) if has_parent else layer
    source(x)
    torch.optim.SGD([torch.nn.Parameter(x), *module.parameters()], 0.1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        if built_by == "load_state_dict":
            layer.load_state_dict(source.state_dict())
        for _ in range(2):
            module.zero_grad()
            module(x)
    missed = [warning for warning in caught if "will not train them" in str(warning.message)]
    assert len(missed) == bool(WEIGHTS[name])


def test_autocast_and_half_change_nothing_inside(create, x):
    layer, halves = create(), (20 * x).bfloat16()
    layer(x)
    expected = perturb(layer)(halves.float())
    with torch.autocast("cpu", torch.bfloat16):
        assert_equal(layer(halves), expected)
    assert_equal(layer.bfloat16()(halves), expected)


def test_the_mode_follows_the_module_unless_the_call_names_one(x):
    layer = kl.DitheredLattice("E8")
    quantized = layer(x)
    module = torch.nn.ModuleList([layer])
    assert not torch.equal(layer(x), quantized)
    assert not torch.equal(copy.deepcopy(module)[0](x), quantized)
    assert_equal(layer(x, training=False), quantized)
    module.eval()
    assert_equal(layer(x), quantized)
    assert_equal(copy.deepcopy(module)[0](x), quantized)
    assert not torch.equal(layer(x, training=True), quantized)


def test_a_layer_by_itself_follows_train_once_that_is_called(x):
    layer = kl.DitheredLattice("E8")
    quantized = layer(x)
    assert not torch.equal(layer.train()(x), quantized)
    assert_equal(layer.eval()(x), quantized)


def test_a_keras_model_still_infers_after_fit(x):
    class Model(keras.Model):
        def __init__(self):
            super().__init__()
            self.layer = kl.DitheredLattice("E8", learn_scale=True)

        def call(self, inputs, training=None):
            return self.layer(inputs)

    model = Model()
    model.compile("sgd", "mse")
    model.fit(x, x, verbose=0)
    assert_equal(model(x), model(x, training=False))


def test_outputs_may_be_changed_in_place(x):
    module = torch.nn.Sequential(around(kl.LatticeQuantizer("E8")), torch.nn.ReLU(inplace=True))
    module(x).sum().backward()
    assert module[0][0].weight.grad.any()


def test_vmap_and_grad_pass_through(x):
    layer = kl.LatticeQuantizer("E8")
    expected = 2 * layer(x)
    assert_equal(torch.func.vmap(torch.func.grad(lambda x: layer(x).square().sum()))(x), expected)


def test_a_forward_derivative_agrees_with_the_gradient(create, x):
    module = trained(create, x).eval()

    def total(x):
        return keras.tree.flatten(module(x / 10))[0].sum()

    (gradient,) = torch.autograd.grad(total(given := x.clone().requires_grad_()), given)
    along = torch.func.jvp(total, (x,), (gradient,))[1]
    assert along > 0
    torch.testing.assert_close(along, gradient.square().sum(), rtol=1e-4, atol=0)


def test_a_functional_gradient_draws_noise_and_counts_as_a_plain_one_does(create, x):
    module = trained(create, x).train()
    twin = copy.deepcopy(module)

    def total(x, module):
        return keras.tree.flatten(module(x / 10))[0].square().sum()

    for _ in range(2):
        (expected,) = torch.autograd.grad(total(given := x.clone().requires_grad_(), twin), given)
        torch.testing.assert_close(torch.func.grad(total)(x, module), expected)
    assert_equal(module.state_dict(), twin.state_dict())


def test_a_gradient_from_outside_vmap_passes_through(x):
    torch.func.vmap(kl.LatticeQuantizer("E8"))(x.requires_grad_()).sum().backward()
    assert_equal(x.grad, torch.ones_like(x))


def test_the_tokenizers_reuse_of_memory_spoils_no_input_and_no_derivative(x):
    layer, x = kl.LatticeTokenizer(levels=(8, 5, 5, 5)), 2 * x.detach()
    given = x.clone().requires_grad_()
    words = layer(given)[0]
    assert torch.equal(given, x)
    assert words.is_contiguous()
    # The loss draws every word to 0, so no gradient is held back at the faces of the box.
    (first,) = torch.autograd.grad(words.square().sum(), given, create_graph=True)
    assert_equal(first, 2 * words)
    assert_equal(torch.autograd.grad(first.square().sum(), given)[0], 8 * words)
    assert_equal(torch.func.vmap(torch.func.grad(lambda x: layer(x)[0].square().sum()))(x), first)


def test_a_copy_keeps_frozen_weights_frozen_and_both_can_thaw(create, x):
    twin = copy.deepcopy(trained(create, x).requires_grad_(False))
    assert not any(parameter.requires_grad for parameter in twin.parameters())
    twin.requires_grad_(True)
    assert all(weight.value.requires_grad for weight in twin[1].trainable_weights)


def test_checkpointing_refuses_noise_that_it_could_not_repeat(x):
    module = torch.nn.Sequential(around(kl.DitheredLattice("E8")), torch.nn.Linear(16, 1))
    run = functools.partial(torch.utils.checkpoint.checkpoint, module, x, use_reentrant=False)
    with pytest.raises(RuntimeError, match="outside the checkpointed function"):
        run().sum().backward()
    module.eval()
    assert_equal(gradients(module, run()), gradients(module, module(x)))


def test_tensors_stay_on_their_device_whatever_the_default_of_keras(create, x):
    module = trained(create, x)
    expected = copy.deepcopy(module)(x)
    with keras.device("meta"):
        assert_equal(module(x), expected)


@pytest.mark.parametrize("name", ["A2", "E8", "BW16", "A3*"])
def test_methods_too_stay_on_the_device_of_their_inputs(name):
    layer = kl.DitheredLattice(name, learn_scale=True)
    grid, x = kl.ProductLattice(name, [0.5]), torch.randn(3, layer.lattice.dim)

    def run():
        return layer.decode(layer.encode(x)), grid.points(grid.coordinates(grid.quantize(x)))

    expected = run()
    with keras.device("meta"):
        assert_equal(run(), expected)


def test_a_data_loader_is_a_stream(x):
    layer, data = kl.DitheredLattice("E8"), torch.utils.data.TensorDataset(x, torch.arange(4))
    codes = layer.encode(torch.utils.data.DataLoader(data, 3))
    assert_equal(codes, layer.encode(x.requires_grad_()))
    np.testing.assert_array_equal(kl.Code(codes).coordinates, codes)
