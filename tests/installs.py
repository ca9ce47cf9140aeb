"""Runs each of the README's installs in a fresh environment, and then what it promises.

    python -m tests.installs 3.13 FOLDER

It needs the network and `uv`, so `.ci/run` calls it and pytest does not.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent

LIGHT_JOB = """
import importlib.util
import numpy as np
from PIL import Image
from keras_lattice_cli import main

assert not any(map(importlib.util.find_spec, ["keras", "tensorflow"]))
Image.radial_gradient("L").save("a.png")
np.save("a.npy", np.random.default_rng(0).normal(size=(300, 32)))
for command in [
    "photo encode a.png a.klp",
    "photo decode a.klp b.png",
    "vectors compress a.npy a.klv --bytes 16",
]:
    assert main(command.split()) == 0, command
assert np.abs(np.int32(Image.open("a.png")) - np.int32(Image.open("b.png"))).mean() < 3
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
"""


def readme_installs(marker):
    """The arguments of each `pip install` in the README's first block that holds `marker`."""
    blocks = re.findall(r"```bash\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
    block = next(block for block in blocks if marker in block)
    return [shlex.split(line) for line in re.findall(r"pip install ([^&#\n]*)", block)]


def find_python(version):
    # pyenv's stand-ins run only the versions that are switched on.
    switched_on = {**os.environ, "PYENV_VERSION": version}
    script = [f"python{version}", "-c", "import sys; print(sys.executable)"]
    if shutil.which(script[0]):
        return subprocess.check_output(script, env=switched_on, text=True).strip()
    return version  # uv downloads it.


def main(version, folder):
    # Building leaves files beside the source, and tox may be building the checkout itself.
    source = shutil.copytree(
        ROOT, folder / "source", ignore=shutil.ignore_patterns(".*", "build", "runs", "*.egg-info")
    )

    def install_and_run(name, installs, *job):
        python = folder / name / "bin" / "python"
        if not python.exists():
            subprocess.check_call(["uv", "venv", "-q", "-p", find_python(version), folder / name])
        for arguments in installs:
            subprocess.check_call(["uv", "pip", "install", "-qp", python, *arguments], cwd=source)
        subprocess.check_call([python, "-E", *job], cwd=folder)
        print(f"On Python {version}, this works: pip install {shlex.join(installs[-1])}")

    install_and_run("light", readme_installs("--no-deps"), "-c", LIGHT_JOB)
    install_and_run("light", readme_installs("KERAS_BACKEND=jax"), "-c", JAX_JOB)
    main_job = [source / "examples" / "mnist_e8.py", "--data", "sample", "--epochs", "1"]
    install_and_run("plain", readme_installs("mnist_e8.py")[:1], *main_job)


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]).absolute())
