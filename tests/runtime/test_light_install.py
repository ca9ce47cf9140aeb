"""The light package is whole, and needs little. tests/installs.py installs it with the network."""

import configparser
import importlib.metadata
import re
import shutil
import subprocess
import tomllib
import venv
import zipfile

import pytest

import keras_lattice_runtime as rt
from keras_lattice_runtime import _installing
from tests.common import ROOT, run_python
from tests.installs import copy_source, light_job

LIGHT = tomllib.loads((ROOT / "lite" / "pyproject.toml").read_text("utf-8"))["project"]
FULL = configparser.ConfigParser()
FULL.read(ROOT / "setup.cfg", "utf-8")


def with_dependencies(requirement):
    distribution = importlib.metadata.distribution(re.match(r"[\w.-]+", requirement)[0])
    yield distribution
    for needed in distribution.requires or []:
        if ";" not in needed:
            yield from with_dependencies(needed)


def build(kind, source):
    program = f"from setuptools import build_meta; print(build_meta.build_{kind}('dist'))"
    return source / "dist" / run_python("-c", program, cwd=source).stdout.splitlines()[-1]


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return copy_source(tmp_path_factory.mktemp("checkout"))


@pytest.fixture(scope="module")
def wheel(source):
    return build("wheel", source / "lite")


def test_it_asks_for_the_versions_that_the_full_package_does():
    full = set(FULL["options"]["install_requires"].splitlines())
    assert set(LIGHT["dependencies"]) < full
    for extra, requirements in LIGHT["optional-dependencies"].items():
        theirs = set(FULL["options.extras_require"][extra].strip().splitlines())
        assert theirs <= set(requirements) <= theirs | full, extra
    assert LIGHT["requires-python"] == FULL["options"]["python_requires"]
    assert (ROOT / "lite" / "LICENSE").read_bytes() == (ROOT / "LICENSE").read_bytes()


@pytest.mark.parametrize(
    ("is_light", "extra", "command"),
    [
        (False, "plots", "pip install '.[plots]'"),
        (False, None, "pip install ."),
        *((True, x, f"pip install './lite[{x}]'") for x in LIGHT["optional-dependencies"]),
        (True, None, "pip uninstall keras-lattice-lite && pip install ."),
    ],
)
def test_advice_never_puts_one_package_over_the_other(is_light, extra, command, monkeypatch):
    monkeypatch.setattr(_installing, "_is_light", lambda: is_light)
    assert _installing.advice(extra) == f"In {ROOT}, run: {command}"


@pytest.mark.slow
def test_both_packages_hold_every_file_also_by_way_of_a_source_archive(source, wheel, tmp_path):
    assert not [*source.glob("*.egg-info")]
    shutil.unpack_archive(build("sdist", source / "lite"), tmp_path)
    assert not [path for path in source.glob("lite/keras_lattice*") if not path.suffix]
    files = [path for path in source.glob("keras_lattice*/**/*") if path.is_file()]
    (unpacked,) = tmp_path.iterdir()
    for built in (wheel, build("wheel", unpacked), build("wheel", source)):
        assert f"-{rt.__version__}-" in built.name
        with zipfile.ZipFile(built) as archive:
            names = {name for name in archive.namelist() if ".dist-info/" not in name}
        assert names == {path.relative_to(source).as_posix() for path in files}


@pytest.mark.slow
def test_the_readmes_commands_run_with_the_wheel_and_its_dependencies_alone(wheel, tmp_path):
    venv.create(tmp_path / "light", symlinks=True)
    python, (site,) = tmp_path / "light/bin/python", tmp_path.glob("light/lib/*/site-packages")
    for requirement in LIGHT["dependencies"]:
        for distribution in with_dependencies(requirement):
            for top in {file.parts[0] for file in distribution.files} - {"..", "__pycache__"}:
                if not (site / top).exists():
                    (site / top).symlink_to(distribution.locate_file(top))
    with zipfile.ZipFile(wheel) as archive:
        metadata = [name for name in archive.namelist() if ".dist-info/" in name]
        archive.extractall(site, metadata)
    # The code stays where it is, since Numba would compile a copy of it anew.
    (site / "checkout.pth").write_text(str(ROOT))
    (entry,) = next(importlib.metadata.distributions(name=LIGHT["name"], path=[site])).entry_points
    program = python.with_name(entry.name)
    program.write_text(f"#!{python}\nimport sys, {entry.module} as m\nsys.exit(m.{entry.attr}())")
    program.chmod(0o755)
    subprocess.run([python, *light_job()], cwd=tmp_path, check=True)
    command = [program, "train", "--data", "x", "--out", "run"]
    refused = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert refused.stderr.endswith("pip uninstall keras-lattice-lite && pip install .\n")
