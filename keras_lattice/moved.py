"""Import paths of earlier releases, and where their contents live now."""

import importlib
import importlib.abc
import importlib.machinery
import sys
from types import ModuleType
from typing import Any

_PREFIX = "keras_lattice."
_RUNTIME = "keras_lattice_runtime."

# Each old path, below `keras_lattice`, and the modules that now hold its names. The last of
# them wins where two have the same name.
MOVED = {
    "compression.arithmetic": [_RUNTIME + "_klt.arithmetic"],
    "compression.coder": [_RUNTIME + "_klt.coder"],
    "compression.container": [_RUNTIME + "_klt.container"],
    "data.depth": [_RUNTIME + "photo._depth"],
    "data.images": [_RUNTIME + "photo._images"],
    "data.readers": [_RUNTIME + "_readers"],
    "entropy.arrays": ["entropy._released"],
    "entropy.fitting": [_RUNTIME + "entropy._fitting", "entropy._released"],
    "entropy.frequencies": [_RUNTIME + "entropy._frequencies", "entropy._released"],
    "entropy.header": [_RUNTIME + "entropy._header"],
    "entropy.passes": [_RUNTIME + "entropy._passes"],
    "entropy.stacks": [_RUNTIME + "entropy._stacks"],
    "entropy.stream": [_RUNTIME + "entropy._stream", "entropy._released"],
    "entropy.tables": [_RUNTIME + "entropy._tables"],
    "experiments.archives": ["archives"],
    "experiments.data": ["data.splits", "data.downloads"],
    "experiments.photo_report": [_RUNTIME + "photo._report"],
    "experiments.readers": [_RUNTIME + "_readers", _RUNTIME + "photo._images"],
    "experiments.sources": ["data.sources"],
    "files": [_RUNTIME + "_files"],
    "lattices.box_code": ["_tokens.box_code"],
    "lattices.levels": ["_tokens.levels"],
    "lattices.numbering": ["_tokens.numbering"],
    "lattices.overload": ["_tokens.overload"],
    "lattices.quotient": ["_tokens.quotient"],
    "lattices.shells": ["lattices.frame", "distributions._shell_sampling"],
    "lattices.stages": ["_tokens.stages"],
    "lattices.voronoi_code": ["_tokens.voronoi_code"],
    "layers.code_usage": ["metrics"],
    "layers.gated_dense": ["networks.gated_dense"],
    "layers.laplace_weights": ["networks.laplace_weights"],
    "layers.mixture_network": ["networks.mixture_network"],
    "layers.pixel_shuffle": ["networks.pixel_shuffle"],
    "layers.residual_block": ["networks.residual_block"],
    "layers.theta_weights": ["networks.theta_weights"],
    "models.networks": ["models.architectures"],
    "models.replicas": ["_backend.training.tensorflow"],
    "photo.coding": ["photo._released"],
    "photo.container": [_RUNTIME + "photo._container"],
    "photo.engine": ["photo._released"],
    "photo.peers": [_RUNTIME + "photo._peers"],
    "photo.pictures": [_RUNTIME + "photo._pictures"],
    "photo.quality": [_RUNTIME + "photo._quality"],
    "photo.shipped": [_RUNTIME + "photo._shipped"],
    "photo.tiles": ["photo._released"],
    "photo.transfers": [_RUNTIME + "photo._transfers"],
}


class _Importer(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, *_: Any, **__: Any) -> importlib.machinery.ModuleSpec | None:
        is_moved = name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED
        return importlib.machinery.ModuleSpec(name, self) if is_moved else None

    def exec_module(self, module: ModuleType) -> None:
        homes = [
            importlib.import_module(home if home.startswith(_RUNTIME) else _PREFIX + home)
            for home in MOVED[module.__name__.removeprefix(_PREFIX)]
        ]
        if len(homes) == 1:
            # The old path is the module itself, so that a name set through one shows in the other.
            sys.modules[module.__name__] = homes[0]
            return
        for home in homes:
            # A module's own `__getattr__` serves the names that it works out on first use.
            names = [name for name in vars(home) if name[0] != "_" or name == "__getattr__"]
            vars(module).update({name: vars(home)[name] for name in names})


def install() -> None:
    """Makes the old paths importable, and attributes of the packages that are loaded."""
    sys.meta_path.append(_Importer())
    for parent in {(_PREFIX + path).rpartition(".")[0] for path in MOVED} & sys.modules.keys():
        namespace = vars(sys.modules[parent])
        namespace["__getattr__"] = _finding_old_paths(parent, namespace.get("__getattr__"))


def _finding_old_paths(parent: str, otherwise: Any) -> Any:
    def find(name: str) -> Any:
        if f"{parent}.{name}".removeprefix(_PREFIX) in MOVED:
            return importlib.import_module(f"{parent}.{name}")
        if otherwise:
            return otherwise(name)
        raise AttributeError(f"module {parent!r} has no attribute {name!r}")

    return find
