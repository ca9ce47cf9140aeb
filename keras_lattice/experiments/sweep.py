"""Running many cells: in parallel, by shard, and resumably."""

import contextlib
import dataclasses
import functools
import json
import multiprocessing
import os
import threading
from collections.abc import Iterator, Sequence
from concurrent import futures
from pathlib import Path
from typing import Any

import keras

from keras_lattice import checks, data
from keras_lattice._backend import training as engine
from keras_lattice.experiments import _records, results, training
from keras_lattice.experiments.protocol import Cell, Protocol, Run
from keras_lattice_runtime import _files as files
from keras_lattice_runtime._progress import Bar

# Compiled graphs are never freed, so workers are replaced after about this many runs. The
# executor's own `max_tasks_per_child` hangs in Python 3.11.
_RUNS_PER_WORKER = 14


def run_sweep(
    sources: Sequence[str],
    grid: Sequence[tuple[str, int, str]],
    protocol: Protocol,
    path: files.PathLike,
    jobs: int = 1,
    shard: tuple[int, int] = (1, 1),
    progress: bool = True,
    runs: int | None = None,
) -> None:
    """Trains what the results file at `path` still lacks, adding each run as it ends.

    Args:
        sources: Data sets, as `data.load` takes them.
        grid: `(architecture, latent_dim, method)` for each cell of a data set.
        protocol: The runs of each cell. It must be that of any runs already in the file.
        path: The results file.
        jobs: Worker processes, of one thread each.
        shard: `(k, n)` runs every `n`th cell, from the `k`th.
        progress: Whether to show a progress bar.
        runs: Stops each cell after that many of its runs. A later call can add the rest.
    """
    group_size = checks.integer("jobs", jobs) * _RUNS_PER_WORKER
    checks.integer("shard", shard[0], 1, checks.integer("shard", shard[1]))
    per_cell = protocol.runs_per_cell
    if runs is not None:
        per_cell = min(checks.integer("runs", runs), per_cell)
    if files.is_stream(path) or files.names_folder(path):
        raise checks.invalid("results", "a plain file", str(path))
    files.make_folder(Path(path).parent)
    # Even this runs in a worker: whichever process runs an op first claims the GPUs' memory.
    with _workers(1) as pool:
        source_of, cells, digests = pool.submit(_plan, sources, grid, shard).result()

    def pending() -> list[Run]:
        finished = _finished(path, protocol, cells, digests)
        due = (run for cell in cells for run in protocol.pending(cell, finished[cell]))
        return [run for run in due if run.seed < per_cell]

    done = sum(
        min(len(records), per_cell)
        for records in _finished(path, protocol, cells, digests).values()
    )
    with Bar(len(cells) * per_cell, progress, unit="run", done=done) as bar:
        while group := pending()[:group_size]:
            with _workers(jobs) as pool:
                started = [
                    pool.submit(_execute, source_of[run.cell.data], run, protocol, path)
                    for run in group
                ]
                for future in futures.as_completed(started):
                    bar.note = future.result()
                    bar.advance()


def _plan(
    sources: Sequence[str], grid: Sequence[tuple[str, int, str]], shard: tuple[int, int]
) -> tuple[dict[str, str], list[Cell], dict[str, str]]:
    """Returns each data set's source by name, the shard's cells, and each data set's digest."""
    source_of, digests = {}, {}
    for source in sources:
        splits = data.load(source)
        source_of[splits.name], digests[splits.name] = source, splits.digest()
    if len(source_of) < len(sources):
        raise checks.invalid("data", "data sets with different names", list(sources))
    cells = [Cell(name, *entry) for name in source_of for entry in dict.fromkeys(grid)]
    cells = cells[shard[0] - 1 :: shard[1]]
    for cell in cells:
        cell.create_model()  # Refuses an impossible cell now, not hours from now.
    return source_of, cells, digests


@contextlib.contextmanager
def _workers(count: int) -> Iterator[futures.Executor]:
    context, policy = multiprocessing.get_context("spawn"), keras.config.dtype_policy().name
    pool = futures.ProcessPoolExecutor(count, context, _start_worker, (policy, context.Value("i")))
    try:
        yield pool
    except futures.BrokenExecutor as error:
        raise OSError("A worker was killed, perhaps for memory. Run again to resume.") from error
    finally:
        pool.shutdown(cancel_futures=True)


def _finished(
    path: files.PathLike, protocol: Protocol, cells: list[Cell], digests: dict[str, str]
) -> dict[Cell, list[results.Record]]:
    finished: dict[Cell, list[results.Record]] = {cell: [] for cell in cells}
    wanted = json.loads(json.dumps(dataclasses.asdict(protocol)))
    for where, stored in results.read_lines(path) if Path(path).exists() else []:
        record = _records.checked(stored, where)
        if record["protocol"] != wanted:
            raise ValueError(
                f"{where} is a run of another protocol; use a new file. "
                f"Expected: {wanted}. Found: {record['protocol']}"
            )
        # Earlier releases recorded no digest, and a shard may not have loaded every data set.
        found, expected = record.get("data_digest"), digests.get(record["data"])
        if found and expected and found != expected:
            raise ValueError(
                f"{where} is a run on other data that was also named {record['data']!r}; use a "
                "new file, or rename the data."
            )
        runs = finished.get(Cell(*(record[field] for field in Cell._fields)), [])
        if record["seed"] not in {run["seed"] for run in runs}:
            runs.append(record)
    return finished


def _start_worker(policy: str, started: Any) -> None:
    with started.get_lock():
        number, started.value = started.value, started.value + 1
    training.use_threads(1)
    engine.share_gpu(number)
    keras.config.set_dtype_policy(policy)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    # A worker that outlived a killed sweep would go on with runs that the resumed one also starts.
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


_load = functools.cache(data.load)


def _execute(source: str, run: Run, protocol: Protocol, path: files.PathLike) -> str:
    keras.utils.set_random_seed(run.seed)
    splits, model = _load(source), run.cell.create_model()
    history = training.train(model, splits, run.schedule, validate=False)
    record = {
        **run.cell._asdict(),
        "seed": run.seed,
        "data_digest": splits.digest(),
        **results.summarize(model, splits, history, protocol.samples_for(run), protocol.subset),
        "schedule": dataclasses.asdict(run.schedule),
        "protocol": dataclasses.asdict(protocol),
    }
    results.append(path, record)
    return f"{' '.join(map(str, run.cell))}: {record.get('test_nll', record['status'])}"
