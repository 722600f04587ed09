"""Where the studies write their figures and data."""

import argparse
import csv
import itertools
from pathlib import Path

import numpy as np

_parser = argparse.ArgumentParser()
_parser.add_argument("--small", action="store_true", help="a quick, coarse version")
_parser.add_argument("--out", type=Path, default=Path("figures"), help="the folder to write to")
_options = _parser.parse_args()
SMALL = _options.small


def publish(name, figure, columns):
    """Write the figure as PDF and PNG, and its data as CSV. Columns may differ in length."""
    _options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(_options.out / f"{name}.pdf", dpi=300)
    figure.savefig(_options.out / f"{name}.png", dpi=200)
    with open(_options.out / f"{name}.csv", "w", newline="", encoding="utf-8") as file:
        rows = itertools.zip_longest(*(np.ravel(c).tolist() for c in columns.values()), fillvalue="nan")
        csv.writer(file).writerows([[key.replace(" ", "_") for key in columns], *rows])


def check(what, error, limit):
    """Report a distance from an outside answer, and fail if it is too large."""
    print(f"{what}: {error:.2g} (limit {limit:g})")
    if not error <= limit:
        raise SystemExit(f"{what} is over its limit")
