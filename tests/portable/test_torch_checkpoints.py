"""Every layer under the tools that save, load, copy and average a PyTorch module."""

import copy
import functools
import gzip
import io

import keras
import pytest

if keras.backend.backend() != "torch":
    pytest.skip("for torch", allow_module_level=True)

import torch
from torch.distributed import checkpoint
from torch.distributed.checkpoint import state_dict as distributed

import keras_lattice as kl
from tests.common import GOLDEN
from tests.golden import make_torch
from tests.portable.layers import EVERY_LAYER, WEIGHTS
from tests.portable.torch_nets import Net, X, assert_equal, loss, trained


@pytest.fixture(params=EVERY_LAYER)
def create(request):
    def reseeded():
        layer = EVERY_LAYER[request.param]()
        if hasattr(layer, "seed"):
            layer.seed = int(torch.randint(2**62, (), device="cpu"))
        return layer

    return reseeded


def assert_alike(module, original):
    """In training too: the noise goes on from where it was."""
    assert getattr(module.layer, "seed", None) == getattr(original.layer, "seed", None)
    for mode in (True, False):
        assert_equal(module.train(mode)(X), original.train(mode)(X))


def assert_trains(optimizer, module):
    weights = [weight.value for weight in module.layer.trainable_weights]
    before = copy.deepcopy(weights)
    if weights:
        loss(module.train()(X)).backward()
        optimizer.step()
    assert not any(map(torch.equal, weights, before))


def golden(name, **options):
    data = gzip.decompress((GOLDEN / "torch_v1" / name).read_bytes())
    return torch.load(io.BytesIO(data), **options)


def test_a_tensor_has_one_name_in_every_instance_which_is_a_path_of_attributes(create):
    module, other = trained(Net(create())), Net(create())
    listed = dict(module.named_parameters(remove_duplicate=False)) | dict(module.named_buffers())
    assert list(module.state_dict()) == list(other.state_dict())
    assert listed.keys() == module.state_dict().keys()
    assert len({id(tensor) for tensor in listed.values()}) == len(listed)
    for name, tensor in module.state_dict(keep_vars=True).items():
        assert functools.reduce(getattr, name.split("."), module) is tensor is listed[name]
    assert {id(v.value) for v in module.layer.variables} <= set(map(id, listed.values()))


@pytest.mark.parametrize("name", EVERY_LAYER)
def test_keras_and_pytorch_both_list_every_trainable_weight(name):
    layer = Net(EVERY_LAYER[name]()).layer
    assert len(layer.trainable_weights) == WEIGHTS[name]
    assert sum(weight.requires_grad for weight in layer.parameters()) == WEIGHTS[name]


def test_the_names_are_plain_and_a_state_dict_is_checked():
    layer = Net(kl.LatticeTokenizer(levels=(8, 5), blocks=1)).layer
    state = layer.state_dict()
    assert [name.removeprefix("torch_params.") for name in state] == [
        *("project_in_bias", "project_in_kernel", "project_out_bias", "project_out_kernel"),
        *("seed", "seed_generator_state", "input_shape"),
    ]
    bias = state.pop("torch_params.project_out_bias")
    with pytest.raises(RuntimeError, match=r"(?s)Missing.*project_out_bias.*Unexpected.*other"):
        layer.load_state_dict({**state, "other": bias})
    with pytest.raises(RuntimeError, match="size mismatch"):
        layer.load_state_dict({**state, "torch_params.project_out_bias": bias[:3]})


@pytest.mark.parametrize("assign", [False, True])
@pytest.mark.parametrize("build", [False, True])
def test_a_state_dict_loads_into_a_new_instance_built_or_not(create, build, assign):
    module, twin, file = trained(Net(create())), Net(create(), build), io.BytesIO()
    torch.save(module.state_dict(), file)
    twin.load_state_dict(torch.load(io.BytesIO(file.getvalue())), assign=assign)
    assert_alike(twin, module)
    assert_trains(torch.optim.SGD(twin.parameters(), 0.1), twin)


def test_an_average_of_checkpoints_keeps_the_seed_and_the_tables(create):
    module, twin = trained(Net(create())), Net(create(), build=False)
    twin.load_state_dict({name: x / 2 + x / 2 for name, x in module.state_dict().items()})
    assert_alike(twin, module)


@pytest.mark.parametrize("name", EVERY_LAYER)
def test_a_sum_of_checkpoints_in_their_own_types_loads_unless_its_bytes_overflowed(name):
    module, twin = trained(Net(EVERY_LAYER[name]())), Net(EVERY_LAYER[name](), build=False)
    mean = {key: (x + x) / 2 for key, x in module.state_dict().items()}
    if name == "embedding":
        with pytest.raises(ValueError, match="codes` must be copied from one checkpoint"):
            twin.load_state_dict(mean)
        mean["layer.torch_params.codes"] = module.layer.torch_params.codes
    twin.load_state_dict(mean)
    assert_alike(twin, module)


def test_a_moving_average_of_weights_and_buffers_keeps_the_seed():
    utils, seed = torch.optim.swa_utils, 0x7F_FE_FD_FB_F7_EF_DF_BF
    module = Net(kl.DitheredLattice("Z", learn_scale=True, seed=seed))
    average = utils.AveragedModel(module, None, None, utils.get_ema_multi_avg_fn(0.9), True)
    for _ in range(3):
        average.update_parameters(module)
    assert average.module.layer.seed == seed


def test_parameters_and_buffers_of_another_instance_can_be_passed_in(create):
    module, other = trained(Net(create())).eval(), Net(create()).eval()
    before, tensors = other(X), (dict(module.named_parameters()), dict(module.named_buffers()))
    assert_equal(torch.func.functional_call(other, tensors, X), module(X))
    assert_equal(other(X), before)
    if weights := module.layer.trainable_weights:
        loss(torch.func.functional_call(other.train(), tensors, X)).backward()
        assert all(weight.value.grad is not None for weight in weights)


def test_methods_too_see_the_parameters_that_are_passed_in():
    module = Net(kl.FSQ((8, 5), blocks=1))
    module.forward = module.layer.detokenize
    given = {name: torch.ones_like(value) for name, value in module.named_parameters()}
    # Token 0 is the word (-1, -1).
    assert (torch.func.functional_call(module, given, torch.zeros(1, 1).int()) == -1).all()


@pytest.mark.parametrize("by", ["pickle", "deepcopy"])
def test_an_optimiser_that_is_copied_with_its_module_still_trains_it(create, by):
    module, file = trained(Net(create())), io.BytesIO()
    pair = module, torch.optim.SGD(module.parameters(), 0.1)
    if by == "pickle":
        torch.save(pair, file)
        twin, optimizer = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    else:
        twin, optimizer = copy.deepcopy(pair)
    assert list(map(id, twin.parameters())) == list(map(id, optimizer.param_groups[0]["params"]))
    assert_alike(twin, module)
    assert_trains(optimizer, twin)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_distributed_checkpoint_resumes_a_module_and_its_optimiser(create, tmp_path):
    module, twin = trained(Net(create())), Net(create())
    first, second = (torch.optim.Adam(net.parameters()) for net in (module, twin))
    for weight in module.parameters():
        weight.grad = torch.ones_like(weight) if weight.requires_grad else None
    first.step()
    first.zero_grad()
    saved, loaded = (
        dict(zip("mo", distributed.get_state_dict(*pair), strict=True))
        for pair in ((module, first), (twin, second))
    )
    checkpoint.save(saved, checkpoint_id=tmp_path)
    checkpoint.load(loaded, checkpoint_id=tmp_path)
    distributed.set_state_dict(
        twin, second, model_state_dict=loaded["m"], optim_state_dict=loaded["o"]
    )
    assert_trains(first, module)
    assert_trains(second, twin)
    assert_alike(twin, module)


def hugging_face(create):
    import transformers

    class Config(transformers.PretrainedConfig):
        model_type = "toy"

    class Model(transformers.PreTrainedModel):
        config_class = Config

        def __init__(self, config):
            super().__init__(config)
            self.net = Net(create())
            self.post_init()

    return Model(Config())


@pytest.mark.slow
def test_a_hugging_face_model_reloads(create, tmp_path):
    model = hugging_face(create)
    trained(model.net)
    model.save_pretrained(tmp_path)
    loaded, report = type(model).from_pretrained(tmp_path, output_loading_info=True)
    assert not any(report.values())
    assert_alike(loaded.net, model.net)
    flags = [[weight.requires_grad for weight in m.parameters()] for m in (loaded, model)]
    assert flags[0] == flags[1]
    assert_trains(torch.optim.SGD(loaded.parameters(), 0.1), loaded.net)


@pytest.mark.slow
def test_a_layer_that_a_hugging_face_checkpoint_lacks_starts_as_a_new_one(tmp_path):
    hugging_face(kl.GDN).save_pretrained(tmp_path)
    model = hugging_face(lambda: kl.LatticeEntropyModel(states=4, seed=5))
    loaded = type(model).from_pretrained(tmp_path)
    assert_equal(loaded.net.layer.state_dict(), model.net.layer.state_dict())


def test_a_layer_that_is_built_in_inference_mode_can_be_trained(create):
    module = Net(create(), build=False).eval()
    with torch.inference_mode():
        module(X)
    trained(module)
    assert_trains(torch.optim.SGD(module.parameters(), 0.1), module)


def test_a_module_that_is_made_on_the_meta_device_loads(create):
    module = trained(Net(create()))
    with torch.device("meta"):
        twin = Net(create())
    twin.to_empty(device="cpu").load_state_dict(module.state_dict())
    assert_alike(twin, module)


@pytest.mark.parametrize("build", [False, True])
def test_a_released_state_dict_loads_and_its_parameters_keep_their_order(build):
    stored, module = golden("checkpoint.pt.gz"), make_torch.create()
    if build:
        make_torch.outputs(module, True)
    module.load_state_dict(stored["state_dict"])
    assert_equal(list(module.parameters()), stored["parameters"])
    for mode, name in ((True, "training"), (False, "inference")):
        torch.testing.assert_close(make_torch.outputs(module, mode), stored[name])


def test_a_released_pickle_of_a_module_loads():
    layers = golden("module.pt.gz", weights_only=False)
    expected = golden("checkpoint.pt.gz")["training"]
    outputs = [layer(make_torch.X) for layer in layers]
    torch.testing.assert_close(outputs, [expected["dithered"], expected["levels"]])
