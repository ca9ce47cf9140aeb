"""Finds the packages: in the folder above in a checkout, and in this one in a source archive."""

import shutil
from pathlib import Path

from setuptools import find_packages, setup
from setuptools.command.sdist import sdist

SOURCE = "." if Path("PKG-INFO").exists() else ".."


class SelfContainedArchive(sdist):
    """Setuptools would copy the files of the folder above to beside the archive, not into it."""

    def make_release_tree(self, base_dir: str, files: list[str]) -> None:
        above = [name for name in files if name.startswith("..")]
        super().make_release_tree(base_dir, [name for name in files if name not in above])
        for name in above:
            target = Path(base_dir, Path(name).relative_to(".."))
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(name, target)


setup(
    package_dir={"": SOURCE},
    packages=find_packages(SOURCE, include=["keras_lattice*"]),
    cmdclass={"sdist": SelfContainedArchive},
    # In the folder above, this metadata would make any Python there think that it is installed.
    options={"egg_info": {"egg_base": "."}},
)
