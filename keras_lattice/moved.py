"""Import paths of earlier releases, and where their contents live now."""

import importlib
import importlib.abc
import importlib.machinery
import sys
from types import ModuleType
from typing import Any

MOVED = {
    "experiments.archives": ["archives"],
    "experiments.data": ["data.splits", "data.downloads"],
    "experiments.readers": ["data.readers", "data.images"],
    "experiments.sources": ["data.sources"],
    "layers.code_usage": ["metrics"],
    "layers.gated_dense": ["networks.gated_dense"],
    "layers.laplace_weights": ["networks.laplace_weights"],
    "layers.mixture_network": ["networks.mixture_network"],
    "layers.pixel_shuffle": ["networks.pixel_shuffle"],
    "layers.residual_block": ["networks.residual_block"],
    "layers.theta_weights": ["networks.theta_weights"],
    "models.networks": ["models.architectures"],
}
_PREFIX = "keras_lattice."


class _Importer(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, *_: Any, **__: Any) -> importlib.machinery.ModuleSpec | None:
        is_moved = name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED
        return importlib.machinery.ModuleSpec(name, self) if is_moved else None

    def exec_module(self, module: ModuleType) -> None:
        for home in MOVED[module.__name__.removeprefix(_PREFIX)]:
            contents = vars(importlib.import_module(_PREFIX + home))
            vars(module).update({k: v for k, v in contents.items() if not k.startswith("_")})


def install() -> None:
    """Makes the old paths importable, and attributes of the packages that are loaded."""
    sys.meta_path.append(_Importer())
    for path in MOVED:
        if _PREFIX + path.partition(".")[0] in sys.modules:
            importlib.import_module(_PREFIX + path)
