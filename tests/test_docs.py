import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

import keras_lattice as kl
from keras_lattice import cli
from keras_lattice_cli import create_parser
from tests.common import ROOT, environment
from tests.helpers import stripes
from tests.pages import DOCS, PAGES, README, blocks, commands, page_name, run_page
from tests.photo.samples import photo

# These two have tests of their own.
SERVING, TUTORIAL = DOCS / "guides/serving.md", DOCS / "guides/tutorial.md"


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") and page not in (SERVING, TUTORIAL)],
    ids=page_name,
)
@pytest.mark.slow
@pytest.mark.usefixtures("eagerly")
def test_python_runs(page, one_strategy):
    run_page(page)


@pytest.mark.slow
def test_the_tutorial_runs_and_draws_its_pictures(tmp_path):
    runpy.run_path(str(DOCS / "make_tutorial.py"))["main"](tmp_path)
    shown = re.findall(r"tutorial_\w+\.png", TUTORIAL.read_text("utf-8"))
    assert sorted(shown) == sorted(path.name for path in tmp_path.iterdir())
    assert all(np.asarray(Image.open(name).convert("L")).std() > 10 for name in shown)


@pytest.mark.slow
@pytest.mark.usefixtures("eagerly")
def test_the_commands_walkthrough_runs():
    np.savez(
        "digits.npz", train=stripes(40), validation=stripes(20, seed=1), test=stripes(20, seed=2)
    )
    for arguments in commands(blocks(DOCS / "reference/command.md", "bash")[0], "keras-lattice"):
        assert cli.main(arguments) == 0
    np.testing.assert_array_equal(np.load("restored.npy"), stripes(20, seed=2))


@pytest.mark.slow
def test_the_photo_commands_run():
    Path("album").mkdir()
    for name in ("holiday.jpg", "photo.jpg", "album/a.png"):
        Image.fromarray(photo()).save(name)
    for arguments in commands(blocks(DOCS / "guides/photo.md", "bash")[0], "keras-lattice"):
        assert cli.main(arguments) == 0
    written = ("holiday.png", "small/a.klp", "comparison/table.md")
    assert all(Path(name).is_file() for name in written)


@pytest.mark.slow
def test_the_vector_commands_run(rng):
    embeddings = rng.normal(size=(200, 48))
    np.save("embeddings.npy", embeddings)
    np.save("queries.npy", embeddings[:5])
    notes = (f'n{i},ann,{2000 + i},"{x.tolist()}"\n' for i, x in enumerate(embeddings))
    Path("notes.csv").write_text("id,user,year,embedding\n" + "".join(notes))
    Path("edits.jsonl").write_text(json.dumps({"id": "n7", "user": "bob", "e": [*embeddings[7]]}))
    text = "".join(blocks(DOCS / "reference/vector_files.md", "bash"))
    for arguments in commands(text, "keras-lattice"):
        assert cli.main(arguments) == 0
    assert np.load("restored.npy").shape == (205, 48)
    assert json.loads(Path("all.jsonl").read_text().splitlines()[-1])["user"] == "bob"
    assert Path("vector_comparison/recall.png").is_file()


@pytest.mark.slow
def test_the_readmes_commands_run(rng, capsys):
    Image.fromarray(photo()).save("photo.jpg")
    embeddings = rng.normal(size=(200, 96))
    np.save("embeddings.npy", embeddings)
    np.save("queries.npy", embeddings[7:8])
    for arguments in commands(blocks(README, "bash")[1], "keras-lattice"):
        assert cli.main(arguments) == 0
    assert Image.open("photo.png").size == (64, 48)
    assert json.loads(capsys.readouterr().out.splitlines()[-1])["rows"][0] == 7


def test_long_commands_parse_and_name_real_scripts():
    text = "\n".join(block for page in PAGES for block in blocks(page, "bash"))
    parsed = [
        create_parser().parse_args(arguments) for arguments in commands(text, "keras-lattice")
    ]
    scripts = re.findall(r"python (\S+\.py)", text)
    assert len(parsed) > 8
    assert len(scripts) > 5
    assert all((ROOT / script).is_file() for script in scripts)


@pytest.mark.slow
def test_the_serving_commands_and_request_work():
    run_page(SERVING)
    request = json.loads(blocks(SERVING, "json")[0])
    served = tf.saved_model.load("saved_model")
    signature = served.signatures[request["signature_name"]]
    specs = signature.structured_input_signature[1]
    codes = signature(**{k: tf.constant(v, specs[k].dtype) for k, v in request["inputs"].items()})[
        "codes"
    ]
    program = Path(sys.executable).with_name("saved_model_cli")
    (arguments,) = commands(blocks(SERVING, "bash")[0], "saved_model_cli")
    ran = subprocess.check_output([program, *arguments], env=environment(), text=True)
    assert str(codes.numpy()[:1]) in ran


@pytest.mark.parametrize("name", ["api", "results"])
def test_generated_pages_are_current(name):
    script = runpy.run_path(str(DOCS / f"make_{name}.py"))
    assert script["render"]() == script["PAGE"].read_text("utf-8"), f"Run docs/make_{name}.py"


def test_the_index_lists_every_page():
    index = DOCS / "README.md"
    listed = {DOCS / target for target in re.findall(r"\]\(([^)#]+)", index.read_text("utf-8"))}
    assert set(PAGES) - listed == {README, index}


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`|^    .*?$", "", page.read_text("utf-8"), flags=re.S | re.M)
    for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", prose):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            slugs = [re.sub(r"[^\w -]", "", heading.lower()) for heading in headings]
            assert anchor in [slug.replace(" ", "-") for slug in slugs]


@pytest.mark.slow
def test_a_single_output_has_the_name_that_the_serving_page_gives():
    keras.Sequential([keras.Input((8,)), kl.LatticeQuantizer("E8")]).export("own", verbose=False)
    (name,) = tf.saved_model.load("own").signatures["serving_default"].structured_outputs
    assert f"A single output is named `{name}`" in SERVING.read_text("utf-8")
