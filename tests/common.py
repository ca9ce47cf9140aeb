"""Paths, data and processes for any test. Nothing here imports a framework."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent
GOLDEN = ROOT / "tests" / "golden"
# Makes a process compute as another machine would.
ELSEWHERE = {
    "TF_ENABLE_ONEDNN_OPTS": "0",
    "ONEDNN_MAX_CPU_ISA": "SSE41",
    "TF_NUM_INTRAOP_THREADS": "3",
    "OMP_NUM_THREADS": "2",
}
if platform.machine() == "x86_64":
    ELSEWHERE |= {
        "OPENBLAS_CORETYPE": "Nehalem",
        "NPY_DISABLE_CPU_FEATURES": "X86_V3 X86_V4 AVX512_ICL AVX512_SPR",
    }


def latents(shape, smallest=0.1, largest=10):
    """Gaussian values, with their means and their log-uniform scales."""
    rng = np.random.default_rng(1)
    loc, scale = rng.normal(size=shape), np.exp(rng.uniform(*np.log([smallest, largest]), shape))
    return [np.asarray(a, np.float32) for a in (rng.normal(loc, scale), loc, scale)]


def environment(**changes):
    return {**os.environ, "PYTHONPATH": str(ROOT), **changes}


def run_python(*arguments, cwd=None, check=True, **changes):
    result = subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        cwd=cwd,
        env=environment(**changes),
        timeout=600,
    )
    assert not check or result.returncode == 0, result.stderr[-3000:]
    return result
