"""Which runs make up the paper's comparison."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from keras_lattice import checks
from keras_lattice.experiments.results import Record
from keras_lattice.experiments.training import Schedule
from keras_lattice.models import VQVAE, Autoencoder, ConcreteVAE, GaussianVAE, LatticeVAE

_by_proxy = functools.partial(LatticeVAE, method="gaussian_proxy", prior="theta")

# The rows of the paper's main table, each with its own training method and prior.
METHODS: dict[str, Callable[..., Autoencoder]] = {
    "Z2": functools.partial(_by_proxy, "Z2"),
    "Z+laplace": functools.partial(LatticeVAE, "Z", method="direct", prior="laplace"),
    "A2": functools.partial(_by_proxy, "A2"),
    "E8": functools.partial(_by_proxy, "E8"),
    "vq": VQVAE,
    "concrete": ConcreteVAE,
    "gaussian": GaussianVAE,
}
ARCHITECTURES = ("linear", "gated")
LATENT_DIMS = (16, 24, 32, 200)
PROTOCOLS = ("quick", "paper", "converged")
PAPER_RATES = (1e-4, 3e-4, 5e-4, 7e-4, 1e-3, 3e-3, 5e-3)
PAPER_SCHEDULE = Schedule(None, 1e-3, weight_decay=0.0, rate_warmup=0.0, patience=(50, 200))

# The quick schedules were tuned on MNIST's validation split, at 32 latent dimensions.
_QUICK = {
    "linear": Schedule(epochs=30, learning_rate=2e-2, weight_decay=0.01, rate_warmup=0.0),
    "gated": Schedule(epochs=25, learning_rate=1e-2, weight_decay=0.1, rate_warmup=0.0),
}
# Their gradients are noisy or biased, so these baselines get longer to converge.
_CONCRETE = {"epochs": 60, "rate_warmup": 0.7}
_QUICK_CHANGES: dict[tuple[str, str], dict[str, Any]] = {
    ("linear", "concrete"): {**_CONCRETE, "learning_rate": 3e-2},
    ("gated", "concrete"): {**_CONCRETE, "learning_rate": 4e-3},
    ("linear", "vq"): {"epochs": 50, "learning_rate": 3e-2, "weight_decay": 0.03},
    ("gated", "vq"): {"learning_rate": 3e-3},
}

# The converged protocol gives every row one budget. Its other settings were tuned on validation.
_CONVERGED_EPOCHS, _CONVERGED_SEEDS = 80, 3
_CONVERGED_WARMUPS = {"gaussian": 0.6, "concrete": 0.7, "vq": 0.0}
_PROXY_ROWS = ("Z2", "A2", "E8")


class Cell(NamedTuple):
    """One entry of the table."""

    data: str
    architecture: str
    latent_dim: int
    method: str

    def create_model(self) -> Autoencoder:
        """Returns an untrained model."""
        create = METHODS[checks.one_of("method", self.method, METHODS)]
        return create(latent_dim=self.latent_dim, architecture=self.architecture)


class Run(NamedTuple):
    """One training of a cell's model. No two runs of a cell share a seed."""

    cell: Cell
    seed: int
    schedule: Schedule


@dataclasses.dataclass(frozen=True)
class Protocol:
    """The runs of each cell, and how they are scored.

    Attributes:
        name: `"quick"` is one seed on a fixed budget. `"converged"` is three seeds on a longer
            one, the same for every row. `"paper"` scans seven learning rates twice, then trains
            16 more seeds at the one with the best validation loss.
        epochs: Replaces a fixed budget, or caps the paper's open-ended runs.
        patience: The paper's epochs without improvement before halving, and before stopping.
        samples: Importance samples for the tighter bound.
        subset: How many random test examples that bound is measured on. By default 64 for
            the quick protocol, 500 for the converged one, and all for the paper's.
    """

    name: str = "quick"
    epochs: int | None = None
    patience: tuple[int, int] = (50, 200)
    samples: int = 10_000
    subset: int | None = None

    def __post_init__(self) -> None:
        checks.one_of("protocol", self.name, PROTOCOLS)
        checks.integer("samples", self.samples)
        Schedule(self.epochs, patience=self.patience)  # Refuses a bad budget before any run.
        if self.subset is not None:
            checks.integer("subset", self.subset, 2)
        else:
            object.__setattr__(self, "subset", {"quick": 64, "converged": 500}.get(self.name))

    @property
    def runs_per_cell(self) -> int:
        """How many runs a finished cell has."""
        return {"quick": 1, "converged": _CONVERGED_SEEDS}.get(self.name, 2 * len(PAPER_RATES) + 16)

    def samples_for(self, run: Run) -> int:
        """Returns a run's importance samples. A converged cell spends them on its first run."""
        return 1 if self.name == "converged" and run.seed else self.samples

    def pending(self, cell: Cell, finished: list[Record]) -> list[Run]:
        """Returns the runs of `cell` that can start, given the records of its finished ones."""
        seeds = {record["seed"] for record in finished}
        is_fixed = self.name != "paper"
        schedules = [self._fixed(cell)] * self.runs_per_cell if is_fixed else self._paper(finished)
        return [Run(cell, seed, s) for seed, s in enumerate(schedules) if seed not in seeds]

    def _fixed(self, cell: Cell) -> Schedule:
        schedule = _QUICK[checks.one_of("architecture", cell.architecture, _QUICK)]
        changes = _QUICK_CHANGES.get((cell.architecture, cell.method), {})
        if self.name == "converged":
            changes = changes | _converged_changes(cell)
        budget = {} if self.epochs is None else {"epochs": self.epochs}
        return dataclasses.replace(schedule, **{**changes, **budget})

    def _paper(self, finished: list[Record]) -> list[Schedule]:
        rates = [*PAPER_RATES, *PAPER_RATES]
        scan = [record for record in finished if record["seed"] < len(rates)]
        if len(scan) == len(rates) and (best := select(scan)):
            rates += [best["schedule"]["learning_rate"]] * (self.runs_per_cell - len(rates))
        schedule = dataclasses.replace(PAPER_SCHEDULE, epochs=self.epochs, patience=self.patience)
        return [dataclasses.replace(schedule, learning_rate=rate) for rate in rates]


def _converged_changes(cell: Cell) -> dict[str, Any]:
    # A wide latent does best if the model stops using the blocks that it does not need. A warm-up
    # of the rate delays that, while more steps and more weight decay hasten it.
    is_wide = cell.latent_dim > 32
    warmup = _CONVERGED_WARMUPS.get(cell.method, 0.0 if is_wide else 0.3)
    changes = {"epochs": _CONVERGED_EPOCHS, "rate_warmup": warmup}
    if cell.data == "omniglot":
        changes["batch_size"] = 100  # Omniglot has half as many examples as MNIST.
        if (cell.architecture, cell.method) == ("gated", "Z+laplace"):
            changes["rate_warmup"] = 0.3  # Without it, only ten dimensions stay in use.
    if cell.architecture == "linear" and is_wide and cell.method in _PROXY_ROWS:
        changes["weight_decay"] = 0.7
    if (cell.architecture, cell.method) == ("gated", "gaussian"):
        changes["weight_decay"] = 0.05
    return changes


def select(records: list[Record]) -> Record | None:
    """Returns the run with the best validation loss, or `None` if all diverged."""
    finite = [record for record in records if record["status"] == "ok"]
    return min(finite, key=lambda record: record["validation_nll"], default=None)
