"""Runs each contender in a process of its own, so that its peak memory is its own."""

import importlib
import pickle
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from tests.support import ROOT, SHARED


class Unavailable(Exception):
    """A peer or a data file is not on this machine."""


@dataclass
class Run:
    """What a contender fills in: its best time, and whatever answers the job compares."""

    seconds: float = float("inf")
    megabytes: float = 0.0
    answers: dict = field(default_factory=dict)

    @contextmanager
    def timed(self):
        start = time.perf_counter()
        yield
        self.seconds = min(self.seconds, time.perf_counter() - start)


def measure(contender, *arguments):
    """The contender's `Run`, or None with a notice if it cannot run here."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "run"
        names = [contender.__module__, contender.__name__, str(path), repr(arguments)]
        subprocess.run([sys.executable, "-m", __name__, *names], check=True, cwd=ROOT)
        result = pickle.loads(path.read_bytes())
    label = " ".join([contender.__name__, *map(str, arguments)])
    if isinstance(result, str):
        print(f"  {label}: skipped, because {result}")
        return None
    run = Run(**result)
    shown = [f"{k} {v:.6g}" for k, v in run.answers.items() if isinstance(v, float)]
    print(f"  {label}: " + ", ".join([f"{run.seconds:.3g} s", f"{run.megabytes:.0f} MB", *shown]))
    return run


def target(text, value, *, most=float("inf"), least=-float("inf")):
    limits = [f"at least {least:g}"] * (least > -1e99) + [f"at most {most:g}"] * (most < 1e99)
    met = "met" if least <= value <= most else "MISSED"
    print(f"  -> {text}: {value:.4g} ({' and '.join(limits)}: {met})")


def agree(text, difference, tolerance):
    if not difference <= tolerance:
        raise SystemExit(f"The answers differ: {text} by {difference:.3g}, above {tolerance:g}.")
    print(f"  -> {text} agree within {difference:.1g}")


def need(name):
    if not (SHARED / name).exists():
        raise Unavailable(f"../shared/{name} is absent")
    return name


def _work(module, name, path, arguments):
    import ast

    run = Run()
    warnings.simplefilter("ignore")
    try:
        getattr(importlib.import_module(module), name)(run, *ast.literal_eval(arguments))
    except (Unavailable, ModuleNotFoundError) as reason:
        Path(path).write_bytes(pickle.dumps(str(reason)))
        return
    peaks = (
        resource.getrusage(who).ru_maxrss
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    run.megabytes = run.megabytes or max(peaks) * (1e-6 if sys.platform == "darwin" else 1.024e-3)
    Path(path).write_bytes(pickle.dumps(vars(run)))


if __name__ == "__main__":
    importlib.import_module("tests.benchmarks.harness")._work(*sys.argv[1:])
