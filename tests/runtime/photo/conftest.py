import pytest

import keras_lattice_runtime as rt


@pytest.fixture(scope="session")
def codec():
    return rt.PhotoCodec.pretrained()
