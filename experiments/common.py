"""Where the studies write their figures and data."""

import argparse
import csv
import itertools
import re
from pathlib import Path

import numpy as np

_parser = argparse.ArgumentParser()
_parser.add_argument("--small", action="store_true", help="a quick, coarse version")
_parser.add_argument("--out", type=Path, default=Path("figures"), help="the folder to write to")
_options = _parser.parse_args()
SMALL, folder = _options.small, _options.out
folder.mkdir(parents=True, exist_ok=True)


def columns(runs, *names):
    """Some arrays of each run, under the name of its method."""
    return {f"{run.method.name} {name}": getattr(run, name) for run in runs for name in names}


def publish(name, figure, data):
    """Write the figure as PDF and PNG, and a comparison or a dict of columns as CSV."""
    figure.savefig(folder / f"{name}.pdf", dpi=300)
    figure.savefig(folder / f"{name}.png", dpi=200)
    if not isinstance(data, dict):
        data.to_csv(folder / f"{name}.csv")
        return
    with open(folder / f"{name}.csv", "w", newline="") as file:
        rows = itertools.zip_longest(*(np.ravel(c).tolist() for c in data.values()), fillvalue="nan")
        csv.writer(file).writerows([[re.sub("[^0-9A-Za-z]+", "_", key) for key in data], *rows])


def check(what, error, limit):
    """Report a distance from an outside answer, and fail if it is too large."""
    print(f"{what}: {error:.2g} (limit {limit:g})")
    if not error <= limit:
        raise SystemExit(f"{what} is over its limit")
