import concurrent.futures
import contextlib
import os
import signal
import sqlite3
import textwrap
import threading

import pytest

import keras_lattice_runtime as rt
from keras_lattice_runtime.vectors._store import describe, fitting
from tests.common import run_python
from tests.runtime.vectors.store.helpers import X, fill, ids_of, sql

# Forks happen in a process of their own, since the tests' may have a framework's threads.
SETUP = """
import itertools, os, signal, sys, threading, time, traceback
import numpy as np
import keras_lattice_runtime as rt
from keras_lattice_runtime.vectors._store import describe, fitting
from tests.runtime.vectors.store.helpers import EARLY, X, fill

fitting.ROWS_TO_FIT, path = EARLY, sys.argv[1]
fill(rt.VectorStore(path + ".warm"), EARLY).search(X[0])  # Compiles once for all the children.

def fork(work, *arguments):
    if child := os.fork():
        return child
    try:
        signal.alarm(100)
        work(*arguments)
    except BaseException:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)

def join(child):
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
"""


def run(path, script):
    return run_python("-c", SETUP + textwrap.dedent(script), path).stdout


def test_searches_see_each_change_whole_and_none_late_while_threads_write_and_refit(opened):
    stores, committed, done = [opened(), opened()], [-1, -1], threading.Event()

    def write(team):
        ids = [f"{team}-{n}" for n in range(8)]
        for turn in range(40):
            stores[team].upsert(ids, X[turn : turn + 8], [{"team": team, "turn": turn}] * 8)
            committed[team] = turn
            stores[team].upsert([f"other {team} {turn} {n}" for n in range(3)], X[100:103])
            if turn == 30:
                assert stores[team].refit()

    def read(store, team):
        searches = 0
        while not done.is_set():
            least = committed[team]
            hits = store.search(X[0], k=20, where={"team": team})
            if hits or least >= 0:
                (turn,) = {hit.metadata["turn"] for hit in hits}
                assert turn >= least
                assert sorted(ids_of(hits)) == [f"{team}-{n}" for n in range(8)]
                searches += 1
        return searches

    with concurrent.futures.ThreadPoolExecutor(6) as pool:
        readers = [pool.submit(read, store, team) for store in stores for team in range(2)]
        try:
            list(pool.map(write, range(2)))
        finally:
            done.set()
    assert all(reader.result() for reader in readers)
    assert len(stores[0]) == 2 * (8 + 40 * 3)


@pytest.mark.parametrize("is_refit", [False, True], ids=["first fit", "refit"])
def test_what_others_write_during_a_fit_is_kept(opened, path, monkeypatch, is_refit):
    store, other, fit = fill(opened(), 150 if is_refit else 50), opened(), fitting.fit

    def fit_while_another_writes(*arguments):
        other.upsert([1, "new"], X[598:])
        other.delete(2)
        return fit(*arguments)

    monkeypatch.setattr(fitting, "fit", fit_while_another_writes)
    store.refit() if is_refit else store.upsert(range(50, 150), X[50:150])
    found = other.search(X[[598, 599, 2, 3, 149]], min_score=1)
    assert [ids_of(hits) for hits in found] == [[1], ["new"], [], [3], [149]]
    assert describe(path).items() >= {"rows": 150, "compressed": True}.items()


def test_codes_of_a_codec_that_was_replaced_meanwhile_are_made_again(opened, path, monkeypatch):
    store, other, estimate = fill(opened(), 100), opened(), fitting.estimate_error
    other.upsert(range(100, 500), -X[100:500])

    def refit_once(*arguments):
        monkeypatch.setattr(fitting, "estimate_error", estimate)
        assert other.refit()
        return estimate(*arguments)

    monkeypatch.setattr(fitting, "estimate_error", refit_once)
    store.upsert("new", X[599])
    codec = rt.VectorCodec.from_bytes(sql(path, "SELECT data FROM codec")[0][0])
    assert sql(path, "SELECT code FROM rows WHERE id = 'new'") == [
        (codec.encode(X[599]).tobytes(),)
    ]


def test_a_backup_of_an_open_store_opens_and_can_be_restored_under_a_reader(opened, path):
    store, backup = fill(opened(), 150), path.with_name("backup.db")
    hits = store.search(X[0])
    sql(path, "VACUUM INTO ?", str(backup))
    store.upsert(0, X[599])
    assert store.search(X[0]) != hits
    with rt.VectorStore(backup) as copy:
        assert copy.search(X[0]) == hits
    assert sql(backup, "PRAGMA journal_mode") == [("wal",)]
    with (
        contextlib.closing(sqlite3.connect(backup)) as source,
        contextlib.closing(sqlite3.connect(path)) as target,
    ):
        source.backup(target)
    assert store.search(X[0]) == hits


def test_the_log_is_emptied_once_it_is_large(opened, path, monkeypatch):
    store = fill(opened(), 50)
    assert os.path.getsize(f"{path}-wal") > 20_000
    monkeypatch.setattr("keras_lattice_runtime.vectors._store.database.LOG_BYTES", 20_000)
    store.delete(1)
    assert os.path.getsize(f"{path}-wal") == 0


@pytest.mark.slow
def test_processes_create_fill_and_fit_one_store_at_once(path):
    script = """
        def write(path, start):
            with rt.VectorStore(path) as store:
                for n in range(start, start + 40, 10):
                    store.upsert(range(n, n + 10), X[n : n + 10])
                    assert store.search(X[n], k=1)[0].id == n

        for turn in range(4):
            children = [fork(write, f"{path}{turn}", 40 * n) for n in range(4)]
            assert not any(map(join, children))
            print(describe(f"{path}{turn}")["rows"], describe(f"{path}{turn}")["compressed"])
        """
    assert run(path, script) == "160 True\n" * 4


@pytest.mark.slow
def test_a_forked_child_keeps_its_writes_whatever_its_parent_does(path):
    script = """
        store, stop = fill(rt.VectorStore(path), 150), threading.Event()

        def keep_busy():
            while not stop.is_set():
                store.upsert("busy", X[500])
                store.search(X[0])

        def write(n):
            store.upsert(n, X[n])
            assert store.search(X[n], k=1)[0].id == n

        thread = threading.Thread(target=keep_busy)
        thread.start()
        codes = [join(fork(write, n)) for n in range(150, 160)]
        stop.set()
        thread.join()
        assert not any(codes) and store.search(X[159], k=1)[0].id == 159

        # A parent that took itself for the last user would delete the log that the child writes to.
        (child_hears, parent_says), (parent_hears, child_says) = os.pipe(), os.pipe()

        def outlive():
            write(160)
            os.write(child_says, b".")
            os.read(child_hears, 1)
            write(161)

        child = fork(outlive)
        os.close(child_says)
        os.read(parent_hears, 1)
        store.close()
        os.write(parent_says, b".")
        print(join(child), len(rt.VectorStore(path)))
        """
    assert run(path, script) == "0 163\n"


@pytest.mark.slow
def test_a_killed_writer_loses_nothing_that_it_committed_and_leaves_no_half(path):
    script = """
        def write(path, report):
            store = rt.VectorStore(path)
            for turn in itertools.count(len(store) // 30):
                # Each change adds 30 rows, and marks the first of all with its turn.
                ids = sorted({0, *range(30 * turn, 30 * turn + 30)})
                store.upsert(ids, X[np.array(ids) % 600], [{"turn": turn}] * len(ids))
                os.write(report, b".")
                if turn % 5 == 4:
                    store.refit()

        rng = np.random.default_rng(0)
        for kill in range(16):
            name = f"{path}{kill // 4}"
            reader, (heard, report) = rt.VectorStore(name), os.pipe()
            before, child = len(reader) // 30, fork(write, name, report)
            os.close(report)
            reports = os.read(heard, 1)
            time.sleep(rng.uniform(0, 0.03))
            os.kill(child, signal.SIGKILL)
            print(join(child))
            reports += os.read(heard, 1000)
            turns, rest = divmod(describe(name)["rows"], 30)
            assert rest == 0 and turns - before - len(reports) in (0, 1)
            assert reader.get(0).metadata == {"turn": turns - 1}
            assert len(reader.search(X[0], 99, {"turn": turns - 1})) == 30 + (turns > 1)

        # These die early, midway and late in the write that fits the codec.
        def die_at(name, statement):
            store = rt.VectorStore(name)

            def trace(text):
                if text.startswith(statement):
                    os.kill(os.getpid(), signal.SIGKILL)

            with store._database.connected() as connection:
                connection.execute("PRAGMA cache_size = 1")  # Sends unfinished work to the disk.
                connection.set_trace_callback(trace)
            fill(store, 600)

        reader = fill(rt.VectorStore(path), 50)
        before = reader.search(X[0], k=99)
        for statement in ("REPLACE INTO codec", "INSERT INTO postings", "COMMIT"):
            print(join(fork(die_at, path, statement)))
            assert reader.search(X[0], k=99) == before and not describe(path)["compressed"]
        """
    assert run(path, script) == f"{-signal.SIGKILL}\n" * 19
