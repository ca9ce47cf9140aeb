"""The cache of machine code and the threads, which all of the runtime shares."""

import errno
import importlib.util
import sys
import textwrap
import threading

import numba
import pytest
from numba.core import caching

from keras_lattice_runtime import _compiling, _threads
from tests.common import run_python

SOURCE = """
from keras_lattice_runtime._compiling import compiled

@compiled
def twice(x):
    return 2 * x
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Returns a function that does as a new process would, and tells whether it had to compile."""
    (tmp_path / "kernel.py").write_text(SOURCE)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))

    def start():
        for name, value in {"is_kept": True, "is_shown": False}.items():
            monkeypatch.setattr(_compiling._notice, name, value)
        name = "keras_lattice_runtime.kernel"
        spec = importlib.util.spec_from_file_location(name, tmp_path / "kernel.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, name, module)
        spec.loader.exec_module(module)
        assert module.twice(21) == 42
        return not module.twice.stats.cache_hits

    return start


def test_compiling_happens_once_and_says_so(start, capsys):
    assert [start(), start()] == [True, False]
    assert capsys.readouterr() == (
        "",
        "keras-lattice: compiling for this machine. This happens once.\n",
    )


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("is_cut", [False, True])
def test_a_damaged_cache_is_replaced(pattern, is_cut, start, tmp_path):
    start()
    (path,) = tmp_path.rglob(pattern)
    data, middle = path.read_bytes(), path.stat().st_size // 2
    path.write_bytes(data[:middle] + (b"" if is_cut else b"\xff" * 40 + data[middle + 40 :]))
    assert [start(), start()] == [True, False]


@pytest.mark.parametrize(
    ("owner", "method", "is_own"),
    [
        (caching.IndexDataCacheFile, "save", True),
        (caching._CacheLocator, "ensure_cache_path", True),
        (caching._CacheLocator, "ensure_cache_path", False),
    ],
)
def test_a_full_or_missing_cache_costs_only_time(owner, method, is_own, start, monkeypatch, capsys):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(owner, method, refuse)
    monkeypatch.setattr(_compiling, "_has_own_cache", is_own)
    assert start()
    assert capsys.readouterr().err.count("Set NUMBA_CACHE_DIR") == 1


def test_code_without_bounds_checks_is_not_reused_where_they_are_wanted(start, monkeypatch):
    start()
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", not numba.config.BOUNDSCHECK)
    assert start()


def test_the_sturdier_cache_fits_the_numba_that_is_installed():
    assert _compiling._has_own_cache


# Each leaves Numba's public cache working, as a later release would.
CHANGES_TO_NUMBA = {
    "a class is renamed": "del caching.CompileResultCacheImpl",
    "a method is renamed": """
        caching.Cache._load = caching.Cache._load_overload
        del caching.Cache._load_overload
        caching.Cache.load_overload = lambda self, s, c: c.refresh() or self._load(s, c)
    """,
    "a method gains a parameter": """
        key = caching.Cache._index_key
        caching.Cache._index_key = lambda self, s, c, flags=None: key(self, s, c)
    """,
}


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES_TO_NUMBA)
def test_if_numbas_cache_changes_inside_its_public_one_serves(change, tmp_path):
    (tmp_path / "kernel.py").write_text(SOURCE)
    program = f"""
from numba.core import caching
{textwrap.dedent(CHANGES_TO_NUMBA[change])}
from keras_lattice_runtime import EntropyCoder, PhotoCodec, VectorCodec
import importlib, kernel
for _ in range(2):
    print(kernel.twice(21), len(kernel.twice.stats.cache_hits), type(kernel.twice._cache).__name__)
    importlib.reload(kernel)
"""
    result = run_python("-c", program, cwd=tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))
    assert result.stdout.splitlines() == ["42 0 FunctionCache", "42 1 FunctionCache"]


def test_pieces_run_side_by_side_keep_their_order_and_do_not_nest(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3,1")
    barrier = threading.Barrier(3, timeout=60)

    def work(piece):
        barrier.wait()
        return piece, _threads.count()

    assert _threads.each(work, range(6)) == [(piece, 1) for piece in range(6)]
    assert _threads.spans(10, 2) == [slice(0, 3), slice(3, 6), slice(6, 10)]
    assert _threads.spans(3, 2) == [slice(0, 3)]


def test_an_error_in_a_piece_reaches_the_caller(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    with pytest.raises(ZeroDivisionError):
        _threads.each(lambda piece: 1 / piece, [1, 0, "text"])


def test_the_work_is_done_even_if_no_thread_can_start(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert _threads.each(abs, [-1, -2, -3]) == [1, 2, 3]
