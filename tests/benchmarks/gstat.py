"""Calling R's gstat. Only the call itself is timed, not R's start or the reading of files."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import pandas as pd

from tests.benchmarks.harness import Unavailable


def call(run, expression, **tables):
    """Each table, with columns x and y, becomes a spatial data frame of its name."""
    probe = ["Rscript", "-e", "library(gstat); library(sp)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        raise Unavailable("R's gstat is not installed (Debian: r-cran-gstat)")
    with tempfile.TemporaryDirectory() as folder:
        lines = ["suppressMessages({library(gstat); library(sp)})"]
        for name, table in tables.items():
            axes = "+".join(axis for axis in "xyz" if axis in table)
            table.to_csv(Path(folder) / f"{name}.csv", index=False)
            lines.append(f"{name} <- read.csv('{name}.csv'); coordinates({name}) <- ~{axes}")
        lines.append(f"cat(system.time(found <- {expression})[['elapsed']])")
        lines.append("write.csv(as.data.frame(found), 'found.csv')")
        script = ["Rscript", "-e", "; ".join(lines)]
        run.seconds = float(subprocess.check_output(script, cwd=folder, text=True).split()[-1])
        return pd.read_csv(Path(folder) / "found.csv")
