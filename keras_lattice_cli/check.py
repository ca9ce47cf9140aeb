"""Compare this machine's devices with its CPU, and print a table for a bug report."""

import argparse
import platform


def add_arguments(parser: argparse.ArgumentParser) -> None:
    pass


def run(args: argparse.Namespace) -> int:
    from keras_lattice import __version__
    from keras_lattice.experiments import device_check, report, results

    print(f"keras_lattice {__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(results.describe_machine(), *device_check.describe_gpus(), "", sep="\n", flush=True)
    findings = list(device_check.run())
    rows = [
        [*f[:3], "ok" if f.passed else "FAILED", report.as_text(f.difference), f"{f.seconds:.1f}"]
        for f in findings
    ]
    header = ["check", "device", "mode", "result", "largest difference", "seconds"]
    print(report.markdown(header, rows))
    return int(not all(finding.passed for finding in findings))
