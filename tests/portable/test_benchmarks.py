import keras
import pytest

from tests import benchmarking


@pytest.mark.slow
def test_tokenizer_training(monkeypatch, capsys):
    module = benchmarking.load("tokenizer_training", monkeypatch)
    tiny = {"LEVELS": [(8, 5, 5, 5)], "COUNTS": [8]}
    if keras.backend.backend() == "tensorflow":
        with pytest.raises(SystemExit, match="torch or jax"):
            benchmarking.run(module, monkeypatch, capsys, **tiny)
        return
    ((count, *times),) = benchmarking.figures(
        benchmarking.run(module, monkeypatch, capsys, **tiny)
    ).values()
    assert (count, len(times), min(times) > 0) == (8, 3, True)
