"""Runs each of the README's installs in a fresh environment, and then what it promises.

    python -m tests.installs 3.13 FOLDER

It needs the network and `uv`, so `.ci/run` calls it and pytest does not.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent

LIGHT_JOB = """
import importlib.util, json, subprocess, sys
from pathlib import Path
import numpy as np
from PIL import Image

assert not any(map(importlib.util.find_spec, ["jax", "keras", "tensorflow", "torch"]))
Image.radial_gradient("L").save("photo.jpg")
embeddings = np.random.default_rng(0).normal(size=(300, 96))
np.save("embeddings.npy", embeddings)
np.save("queries.npy", embeddings[7:8])
program = Path(sys.executable).with_name("keras-lattice")
for arguments in json.loads(sys.argv[1]):
    printed = subprocess.check_output([program, *arguments])
assert json.loads(printed)["rows"][0] == 7
assert np.abs(np.int32(Image.open("photo.jpg")) - np.int32(Image.open("photo.png"))).mean() < 3
"""
JAX_JOB = """
import importlib.util
import os
import numpy as np

assert not importlib.util.find_spec("tensorflow")
os.environ["KERAS_BACKEND"] = "jax"
import keras_lattice as kl

layer = kl.LatticeTokenizer(levels=(8, 5, 5, 5))
quantized, tokens = layer(np.random.default_rng(0).normal(size=(10, 4)))
assert np.allclose(layer.detokenize(tokens), quantized, atol=1e-6)

x, model = np.random.default_rng(0).random((8, 20)) < 0.3, kl.LatticeVAE("D4", 4)
model.compile("adam")
model.fit(x, verbose=0)
assert np.array_equal(model.decompress(model.compress(x)), x)
"""


def readme_block(marker):
    """The README's first block of commands that holds `marker`."""
    blocks = re.findall(r"```bash\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
    return next(block for block in blocks if marker in block)


def readme_install(marker):
    """The arguments of the first `pip install` in that block."""
    return shlex.split(re.search(r"pip install ([^&#\n]*)", readme_block(marker))[1])


def light_job():
    """Python's arguments for running the README's commands where there is no framework."""
    lines = readme_block("keras-lattice photo encode").splitlines()
    return ["-c", LIGHT_JOB, json.dumps([shlex.split(line, comments=True)[1:] for line in lines])]


def copy_source(folder):
    """Building leaves files beside the source, and tox may be building the checkout itself."""
    unwanted = shutil.ignore_patterns(".*", "__pycache__", "build", "runs", "tests", "*.egg-info")
    return shutil.copytree(ROOT, folder / "source", ignore=unwanted)


def find_python(version):
    # pyenv's stand-ins run only the versions that are switched on.
    switched_on = {**os.environ, "PYENV_VERSION": version}
    script = [f"python{version}", "-c", "import sys; print(sys.executable)"]
    if shutil.which(script[0]):
        return subprocess.check_output(script, env=switched_on, text=True).strip()
    return version  # uv downloads it.


def as_repository(source):
    """Makes a git repository of the source, and returns its URL."""
    author = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
    for arguments in (["init", "-q"], ["add", "."], [*author, "commit", "-qm", "Source"]):
        subprocess.check_call(["git", *arguments], cwd=source)
    return source.as_uri()


def main(version, folder):
    source = copy_source(folder)
    url = as_repository(source)

    def install_and_run(name, arguments, *job):
        python = folder / name / "bin" / "python"
        if not python.exists():
            subprocess.check_call(["uv", "venv", "-q", "-p", find_python(version), folder / name])
        subprocess.check_call(["uv", "pip", "install", "-qp", python, *arguments], cwd=source)
        subprocess.check_call(["uv", "pip", "check", "-qp", python])
        subprocess.check_call([python, "-E", *job], cwd=folder)
        print(f"On Python {version}, this works: pip install {shlex.join(arguments)}")

    install_and_run("light", readme_install("pip install ./lite"), *light_job())
    install_and_run("light", readme_install("KERAS_BACKEND=jax"), "-c", JAX_JOB)
    from_git = [f"keras-lattice-lite @ git+{url}#subdirectory=lite"]
    install_and_run("git", from_git, "-c", "from keras_lattice_runtime import VectorCodec")
    main_job = [source / "examples" / "mnist_e8.py", "--data", "sample", "--epochs", "1"]
    install_and_run("plain", readme_install("mnist_e8.py"), *main_job)


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]).absolute())
