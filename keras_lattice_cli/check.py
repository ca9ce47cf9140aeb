"""Test that this machine computes what others do, and print a table for a bug report."""

import argparse
import platform


def add_arguments(parser: argparse.ArgumentParser) -> None:
    pass


def run(args: argparse.Namespace) -> int:
    from importlib import metadata

    from keras_lattice_runtime import __version__
    from keras_lattice_runtime._markdown import as_text, markdown
    from keras_lattice_runtime.photo import _self_check

    print(f"keras_lattice {__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(f"NumPy {metadata.version('numpy')}, Numba {metadata.version('numba')}", flush=True)
    findings = [_self_check.run()]
    try:
        from keras_lattice.experiments import device_check, results

        print(results.describe_machine(), *device_check.describe_gpus(), sep="\n", flush=True)
        findings += device_check.run()
    finally:
        # Without TensorFlow, the photo codec's row still comes before the error.
        header = ["check", "device", "mode", "result", "largest difference", "seconds"]
        rows = [
            [*f[:3], "ok" if f.passed else "FAILED", as_text(f.difference), f"{f.seconds:.1f}"]
            for f in findings
        ]
        print(f"\n{markdown(header, rows)}", flush=True)
    return int(not all(finding.passed for finding in findings))
