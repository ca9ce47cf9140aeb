"""`FSQ` and binary spherical tokens, against vector-quantize-pytorch itself."""

import importlib

import numpy as np
import pytest

import keras_lattice as kl
from tests.portable.helpers import as_numpy, compiled, with_gradient

pytestmark = pytest.mark.slow
FORMS = pytest.mark.parametrize(
    ("levels", "symmetric"),
    [((8, 5, 5, 5), False), ((1000, 3, 4, 7), False), ((8, 5, 5, 5), True), ((2, 16, 3, 9), True)],
)


@pytest.fixture(scope="module")
def torch():
    return importlib.import_module("torch")


@pytest.fixture(scope="module")
def peer():
    return importlib.import_module("vector_quantize_pytorch")


def is_near_a_boundary(x, levels, symmetric):
    """Whether float32's error, of a few units in the last place, could change a digit."""
    x, levels = np.float64(x), np.array(levels)
    if symmetric:
        place = (levels - 1) * (np.tanh(x) + 1) / 2
    else:
        reach, offset = 1.001 * (levels - 1) / 2, (1 - levels % 2) / 2
        place = np.tanh(x + np.arctanh(offset / reach)) * reach - offset
    return (np.abs(place % 1 - 0.5) < 2 * np.finfo(np.float32).eps * levels).any(-1)


@FORMS
def test_a_million_inputs_get_the_peers_values_indices_and_gradients(
    levels, symmetric, torch, peer, rng
):
    x = np.float32(rng.normal(size=(1000, 1000, 4)) * rng.choice([0.3, 1, 5], (1000, 1, 1)))
    given = torch.tensor(x, requires_grad=True)
    values, indices = peer.FSQ(levels, preserve_symmetry=symmetric)(given)
    values.sum().backward()
    layer = kl.FSQ(levels, symmetric)
    layer.build(x.shape)
    (words, tokens), gradient = as_numpy(compiled(lambda x: with_gradient(layer, x))(x))
    clear = ~is_near_a_boundary(x, levels, symmetric)
    assert clear.mean() > 0.999
    np.testing.assert_array_equal(tokens[clear, 0], indices.numpy()[clear], strict=True)
    assert np.abs(words - values.detach().numpy())[clear].max() < 2e-7
    assert np.abs(gradient - given.grad.numpy()).max() < 2e-6


@FORMS
def test_stored_indices_give_the_peers_words(levels, symmetric, peer):
    expected = peer.FSQ(levels, preserve_symmetry=symmetric).implicit_codebook.numpy()
    tokens = np.arange(len(expected), dtype="int32")[:, None]
    words = compiled(kl.FSQ(levels, symmetric).detokenize)(tokens)
    np.testing.assert_allclose(as_numpy(words), expected, atol=2e-7)


def test_projections_and_several_codebooks_carry_over(torch, peer, rng):
    x, old = np.float32(rng.normal(size=(2, 10, 3, 5))), peer.FSQ([8, 5, 5], 10, num_codebooks=2)
    new = kl.FSQ([8, 5, 5], blocks=2, data_format="channels_first")
    new.build(x.shape)
    for name in ("project_in", "project_out"):
        weight, bias = (part.detach().numpy() for part in getattr(old, name).parameters())
        getattr(new, name).set_weights([weight.T, bias])
    for ours, theirs in zip(as_numpy(compiled(new)(x)), old(torch.tensor(x)), strict=True):
        np.testing.assert_allclose(ours, theirs.detach().numpy(), atol=1e-6)


@pytest.mark.parametrize("spherical", [True, False])
def test_signs_give_the_words_of_lfq(spherical, torch, peer, rng):
    x = np.float32(rng.normal(size=(2, 100, 8)))
    values, indices, _ = peer.LFQ(codebook_size=256, spherical=spherical).eval()(torch.tensor(x))
    layer = kl.SphericalTokenizer("binary", 8) if spherical else kl.FSQ([2] * 8, True)
    layer.build(x.shape)
    words, tokens = as_numpy(compiled(layer)(x))
    if not spherical:
        tokens = np.packbits(np.unpackbits(np.uint8(tokens), -1), -1, bitorder="little")
    np.testing.assert_allclose(words, values.numpy(), atol=1e-6)
    np.testing.assert_array_equal(tokens[..., 0], indices.numpy())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (((8, 2),), "from 3 to 1000, unless `preserve_symmetry`"),
        (((8, 1001),), "from 3 to 1000"),
        (((8, 1), True), "`levels`"),
        ((8,), "a list of integers"),
        (((8, 5), 32), "`preserve_symmetry` must be True or False"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        kl.FSQ(*arguments)
