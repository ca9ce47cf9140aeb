"""Every layer as the child of a plain `torch.nn.Module`."""

import copy
import io
import warnings

import keras
import numpy as np
import pytest

import keras_lattice as kl
from tests.portable.helpers import framework as torch
from tests.portable.helpers import only_on, perturb
from tests.portable.layers import LAYERS

pytestmark = only_on("torch")


@pytest.fixture(params=LAYERS)
def create(request):
    return LAYERS[request.param]


@pytest.fixture
def x():
    return torch.randn(4, 3, 16)


def around(layer):
    return torch.nn.Sequential(torch.nn.Linear(16, 16), layer)


def assert_equal(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=0, atol=0)


def test_an_optimiser_trains_every_weight(create, x):
    module = around(create())
    module(x)
    weights = [w.value for w in perturb(module[1]).trainable_weights] + [module[0].weight]
    before = [weight.detach().clone() for weight in weights]
    optimizer = torch.optim.SGD(module.parameters(), 0.1)
    sum(y.square().mean() for y in keras.tree.flatten(module(x)) if y.requires_grad).backward()
    optimizer.step()
    assert not any(map(torch.equal, weights, before))


def test_weights_that_an_optimiser_has_missed_get_a_warning(create, x):
    module = around(create())
    torch.optim.SGD(module.parameters(), 0.1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        module(x)
        module(x)
    missed = [warning for warning in caught if "will not train them" in str(warning.message)]
    assert len(missed) == bool(module[1].trainable_weights)


def test_a_state_dict_loads_into_a_new_instance_built_or_not(create, x):
    def unseeded():
        config = (layer := create()).get_config()
        config |= {"seed": None} if "seed" in config else {}
        return around(type(layer).from_config({**config, "name": None}))

    module, built, unbuilt, file = unseeded(), unseeded(), unseeded(), io.BytesIO()
    module(x), built(x)
    perturb(module[1])
    torch.save(module.state_dict(), file)
    for twin in (built, unbuilt):
        twin.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    # In training too: the noise goes on from where it was.
    for mode in (True, False):
        expected = module.train(mode)(x)
        for twin in (built, unbuilt):
            assert_equal(twin.train(mode)(x), expected)


def test_a_state_dict_has_plain_names_and_is_checked(x):
    module = around(kl.LatticePrior("Z", "laplace"))
    module(x)
    state = module.state_dict()
    assert list(state)[2:] == ["1.input_shape", "1.parameters.log_rate"]
    rate = state.pop("1.parameters.log_rate")
    with pytest.raises(RuntimeError, match=r"(?s)Missing.*log_rate.*Unexpected.*other"):
        module.load_state_dict({**state, "1.other": rate})
    with pytest.raises(RuntimeError, match="size mismatch"):
        module.load_state_dict({**state, "1.parameters.log_rate": rate[:3]})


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

        def call(self, inputs):
            return self.layer(inputs)

    model = Model()
    model.compile("sgd", "mse")
    model.fit(x, x, verbose=0)
    assert_equal(model(x), model(x, training=False))


def test_outputs_may_be_changed_in_place(x):
    module = torch.nn.Sequential(around(kl.LatticeQuantizer("E8")), torch.nn.ReLU(inplace=True))
    module(x).sum().backward()
    assert module[0][0].weight.grad.any()


@pytest.mark.slow
def test_a_compiled_module_gives_the_same_outputs(x):
    layers = kl.DitheredLattice("D4", learn_scale=True), kl.LatticePrior("D4", "factorized")
    module = torch.nn.Sequential(*layers).eval()
    expected = module(x)
    torch.testing.assert_close(torch.compile(module, backend="eager")(x), expected)


def test_a_data_loader_is_a_stream(x):
    layer, data = kl.DitheredLattice("E8"), torch.utils.data.TensorDataset(x, torch.arange(4))
    codes = layer.encode(torch.utils.data.DataLoader(data, 3))
    assert_equal(codes, layer.encode(x.requires_grad_()))
    np.testing.assert_array_equal(kl.Code(codes).coordinates, codes)
