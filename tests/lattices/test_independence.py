"""The geometry is mathematics on tensors, with no layers. Keras's settings do not reach it."""

import copy
import sys

import keras
import numpy as np
import pytest

import keras_lattice as kl
from tests.common import ROOT
from tests.runtime.test_floors import imported_names

# The helpers through which the geometry reaches a back end. They define no layer.
HELPERS = {"lattices", "checks", "_backend"}


def test_geometry_reaches_a_framework_only_through_the_back_end():
    paths = sorted((ROOT / "keras_lattice" / "lattices").glob("*.py"))
    assert len(paths) > 10
    for path in paths:
        for name in imported_names(path.read_text("utf-8")):
            package, *rest = name.split(".")
            assert package in {"keras_lattice", "numpy", *sys.stdlib_module_names}, path
            assert package != "keras_lattice" or rest[0] in HELPERS, path


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["mixed_bfloat16"], indirect=True)
@pytest.mark.parametrize("name", ["A2", "E8", "BW16", "A3*"])
def test_geometry_makes_no_layer_or_variable_and_ignores_the_settings_of_keras(
    name, policy, monkeypatch, rng
):
    x = rng.normal(size=(5, kl.get_lattice(name).dim))

    def results():
        # A copy has traced nothing yet.
        lattice = copy.copy(kl.get_lattice(name))
        grid = kl.ProductLattice(lattice, [0.3])
        codes = grid.encode(x, grid.dither(kl.lattices.NoiseKey.for_batch(1, len(x))))
        return lattice.quantize(np.float32(x)), codes, kl.Code(codes, 1).latents(grid)

    with monkeypatch.context() as patch:
        for kind in (keras.layers.Layer, keras.Variable):
            patch.setattr(kind, "__init__", lambda *_, **__: pytest.fail("Keras was used."))
        keras.config.set_floatx("float16")
        try:
            found = results()
        finally:
            keras.config.set_floatx("float32")
    keras.config.set_dtype_policy("float32")
    keras.utils.set_random_seed(1)
    for ours, expected in zip(found, results(), strict=True):
        np.testing.assert_array_equal(ours, expected, strict=True)
