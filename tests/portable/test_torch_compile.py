"""Every layer under `torch.compile` and `torch.export`."""

import copy

import keras
import pytest

if keras.backend.backend() != "torch":
    pytest.skip("for torch", allow_module_level=True)

import torch

import keras_lattice as kl
from tests.portable.layers import EVERY_LAYER
from tests.portable.torch_nets import Net, X, assert_equal, loss, trained

pytestmark = pytest.mark.slow
CASES = EVERY_LAYER | {
    "binary": lambda: kl.SphericalTokenizer("binary", 8),
    "BW16": lambda: kl.LatticeQuantizer("BW16"),
}


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


def assert_compiles(module, backend, fullgraph=True, inputs=(X, X)):
    twin = copy.deepcopy(module)
    compiled = torch.compile(module, fullgraph=fullgraph, backend=backend)
    for x in inputs:
        outputs, expected = compiled(x), twin(x)
        torch.testing.assert_close(outputs, expected)
    torch.testing.assert_close(module.state_dict(), twin.state_dict())
    if torch.is_tensor(loss(expected)):
        loss(outputs).backward()
        loss(expected).backward()
        torch.testing.assert_close(*([p.grad for p in m.parameters()] for m in (module, twin)))


@pytest.mark.parametrize("name", CASES)
def test_one_graph_has_the_same_outputs_gradients_and_noise_under_autocast(name):
    module = trained(Net(CASES[name]()))
    with torch.autocast("cpu", torch.bfloat16):
        assert_compiles(module, "aot_eager")


@pytest.mark.parametrize("name", CASES)
def test_an_export_takes_any_batch(name):
    module = trained(Net(CASES[name]())).eval()
    batch = torch.randn(300, 1, 1, 16)  # Small examples, since a trellis's search is unrolled.
    shapes = ({0: torch.export.Dim("batch")},)
    program = torch.export.export(module, (batch[:5].clone(),), dynamic_shapes=shapes)
    for x in (batch[:1], batch):
        torch.testing.assert_close(program.module()(x), module(x))


def test_the_default_compiler_finds_the_same_tokens():
    assert_compiles(Net(kl.LatticeTokenizer(levels=(8, 5, 5, 5))), "inductor")


def test_the_entropy_model_searches_between_the_graphs():
    module = trained(Net(kl.LatticeEntropyModel(states=4))).eval()
    with pytest.raises(torch._dynamo.exc.Unsupported):
        torch.compile(module, fullgraph=True, backend="eager")(X)
    assert_compiles(module, "eager", fullgraph=False)


def test_a_compiled_module_builds_and_sees_a_new_mode_and_seed():
    module, twin = (torch.nn.Sequential(kl.DitheredLattice("Z", seed=1)) for _ in range(2))
    compiled = torch.compile(module, backend="eager")
    for mode, seed in ((True, 1), (False, 1), (False, 2)):
        module[0].seed = twin[0].seed = seed
        assert_equal(compiled.train(mode)(X), twin.train(mode)(X))


def test_methods_join_the_graph_too():
    tokenizer = Net(kl.LatticeTokenizer(levels=(8, 5), blocks=1)).layer
    dithered = Net(kl.DitheredLattice("Z", learn_scale=True)).layer

    def run(x):
        return tokenizer.detokenize(tokenizer(x)[1]), dithered.decode(dithered.encode(x, 3), 3)

    assert_equal(torch.compile(run, fullgraph=True, backend="aot_eager")(X), run(X))


def test_the_entropy_model_takes_its_means_and_scales_in_the_graph():
    layer = kl.LatticeEntropyModel(states=4)
    layer(X, 0.0, 1.0)
    twin = copy.deepcopy(layer)
    compiled = torch.compile(layer.train(), fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(X, X / 2, X.exp()), twin.train()(X, X / 2, X.exp()))


def test_masks_hooks_and_a_keras_parents_mode_reach_the_graph():
    tokenizer, dithered = Net(kl.FSQ((8, 5))).layer, kl.DitheredLattice("Z")
    tokenizer.register_forward_hook(lambda layer, inputs, outputs: (outputs[0] + 1, outputs[1]))
    parent = keras.Sequential([keras.Input(X.shape[1:]), dithered])
    twin = copy.deepcopy(parent)

    def run(x, model):
        return tokenizer(x), tokenizer(x, mask=x[..., 0] > 0), model(x, training=True)

    assert_equal(torch.compile(run, fullgraph=True, backend="eager")(X, parent), run(X, twin))
