"""The documentation's examples for JAX and PyTorch. tests/test_docs.py runs the others."""

import keras
import pytest

from tests.pages import PAGES, blocks, page_name, run_page

LANGUAGE = f"python {keras.backend.backend()}"


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, LANGUAGE)], ids=page_name)
def test_python_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page(page, LANGUAGE)
