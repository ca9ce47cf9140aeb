"""The README's light install is enough. tests/installs.py runs it with the network."""

import configparser
import importlib.metadata
import re
import subprocess
import venv

import pytest

from tests.common import ROOT, environment
from tests.installs import LIGHT_JOB, readme_installs

PACKAGES, OURSELVES = readme_installs("--no-deps")


def name_in(requirement):
    return re.match(r"[\w.-]+", requirement)[0]


def with_dependencies(name):
    distribution = importlib.metadata.distribution(name)
    yield distribution
    for requirement in distribution.requires or []:
        if ";" not in requirement:
            yield from with_dependencies(name_in(requirement))


def test_it_names_only_declared_dependencies_and_no_framework():
    config = configparser.ConfigParser()
    config.read(ROOT / "setup.cfg", "utf-8")
    declared = set(map(name_in, config["options"]["install_requires"].split()))
    assert set(map(name_in, PACKAGES)) <= declared - {"keras", "tensorflow"}
    assert OURSELVES == ["--no-deps", "."]


@pytest.mark.slow
def test_the_codecs_run_in_an_environment_with_those_packages_alone(tmp_path):
    venv.create(tmp_path / "light", symlinks=True)
    (site,) = tmp_path.glob("light/lib/*/site-packages")
    for name in PACKAGES:
        for distribution in with_dependencies(name_in(name)):
            for top in {file.parts[0] for file in distribution.files} - {"..", "__pycache__"}:
                if not (site / top).exists():
                    (site / top).symlink_to(distribution.locate_file(top))
    command = [tmp_path / "light/bin/python", "-c", LIGHT_JOB]
    subprocess.run(command, cwd=tmp_path, env=environment(), check=True)
    assert (tmp_path / "a.klv").is_file()
