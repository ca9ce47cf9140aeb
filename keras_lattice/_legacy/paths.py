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
    "_checkpoints": ["models._checkpoints"],
    "archives": ["data._archives", _RUNTIME + "_klt.description"],
    "backend": ["_backend.support"],
    "cli": ["_legacy.cli"],
    "compression.arithmetic": [_RUNTIME + "_klt.arithmetic"],
    "compression.coder": [_RUNTIME + "_klt.coder"],
    "compression.container": [_RUNTIME + "_klt.container"],
    "data.depth": [_RUNTIME + "photo._depth"],
    "data.images": [_RUNTIME + "photo._images"],
    "data.readers": [_RUNTIME + "_readers"],
    "entropy._released": ["_legacy.entropy"],
    "entropy.arrays": ["_legacy.entropy"],
    "entropy.fitting": [_RUNTIME + "entropy._fitting", "_legacy.entropy"],
    "entropy.frequencies": [_RUNTIME + "entropy._frequencies", "_legacy.entropy"],
    "entropy.header": [_RUNTIME + "entropy._header"],
    "entropy.passes": [_RUNTIME + "entropy._passes"],
    "entropy.stacks": [_RUNTIME + "entropy._stacks"],
    "entropy.stream": [_RUNTIME + "entropy._stream", "_legacy.entropy"],
    "entropy.tables": [_RUNTIME + "entropy._tables"],
    "experiments.archives": ["data._archives", _RUNTIME + "_klt.description"],
    "experiments.data": ["data.splits", "data.downloads"],
    "experiments.photo_report": [_RUNTIME + "photo._report"],
    "experiments.readers": [_RUNTIME + "_readers", _RUNTIME + "photo._images"],
    "experiments.sources": ["data.sources"],
    "exporting": ["_backend.exporting"],
    "files": [_RUNTIME + "_files"],
    "internals": ["_backend", "_backend.training"],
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
    "moved": ["_legacy.paths"],
    "networks.base": ["_base.layer", "_legacy.layers"],
    "networks.composite": ["_legacy.layers"],
    "networks.setting": ["_base.setting"],
    "photo._released": ["_legacy.photo"],
    "photo.coding": ["_legacy.photo"],
    "photo.container": [_RUNTIME + "photo._container"],
    "photo.engine": ["_legacy.photo"],
    "photo.peers": [_RUNTIME + "photo._peers"],
    "photo.pictures": [_RUNTIME + "photo._pictures"],
    "photo.quality": [_RUNTIME + "photo._quality"],
    "photo.shipped": [_RUNTIME + "photo._shipped"],
    "photo.tiles": ["_legacy.photo"],
    "photo.transfers": [_RUNTIME + "photo._transfers"],
}

# Names that have left a module which is still there, and the module that now holds each.
_MOVED_NAMES = {
    "checks.as_bytes": _RUNTIME + "_checks",
    "checks.in_xla": "_backend",
    "entropy.arguments.common_shape": _RUNTIME + "entropy._arguments",
    "entropy.arguments.on_host": "_legacy.entropy",
    "entropy.coset_code.kinds_of": "_legacy.entropy",
    "entropy.quantizer.MAX_RESIDUAL": _RUNTIME + "entropy._tables",
    "entropy.quantizer.NAMES": _RUNTIME + "entropy._codes",
    "entropy.search.RATE_WEIGHT": _RUNTIME + "entropy._search",
    "entropy.trellis.PARITY_CHECKS": _RUNTIME + "entropy._codes",
    "layers.base.FullPrecisionLayer": "_legacy.layers",
    "layers.base.serializable": "_base.layer",
    "layers.lattice_quantizer.substitute": "_backend",
    "layers.lattice_tokenizer.MAX_TRACKED_VOCABULARY": "layers._tokenizer",
}


class _Importer(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, *_: Any, **__: Any) -> importlib.machinery.ModuleSpec | None:
        is_moved = name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED
        return importlib.machinery.ModuleSpec(name, self, origin=__file__) if is_moved else None

    def exec_module(self, module: ModuleType) -> None:
        homes = _homes(module.__name__)
        if len(homes) == 1:
            # The old path is the module itself, so that a name set through one shows in the other.
            sys.modules[module.__name__] = homes[0]
            return
        for home in homes:
            # A module's own `__getattr__` serves the names that it works out on first use.
            names = [name for name in vars(home) if name[0] != "_" or name == "__getattr__"]
            vars(module).update({name: vars(home)[name] for name in names})

    def get_code(self, name: str) -> Any:
        """Lets `python -m` run a module by its old path."""
        home: Any = _homes(name)[-1]
        return home.__spec__.loader.get_code(home.__name__)


def install() -> None:
    """Makes the old paths importable, and the old names attributes of the modules now loaded."""
    sys.meta_path.append(_Importer())
    parents = {(_PREFIX + path).rpartition(".")[0] for path in (*MOVED, *_MOVED_NAMES)}
    for parent in parents & sys.modules.keys():
        namespace = vars(sys.modules[parent])
        namespace["__getattr__"] = _finding_old_names(parent, namespace.get("__getattr__"))


def _finding_old_names(parent: str, otherwise: Any) -> Any:
    def find(name: str) -> Any:
        path = f"{parent}.{name}".removeprefix(_PREFIX)
        if path in MOVED:
            return _import(path)
        if path in _MOVED_NAMES:
            return getattr(_import(_MOVED_NAMES[path]), name)
        if otherwise:
            return otherwise(name)
        raise AttributeError(f"module {parent!r} has no attribute {name!r}")

    return find


def _homes(name: str) -> list[ModuleType]:
    return list(map(_import, MOVED[name.removeprefix(_PREFIX)]))


def _import(path: str) -> ModuleType:
    return importlib.import_module(path if path.startswith(_RUNTIME) else _PREFIX + path)
