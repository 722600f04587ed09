"""The benchmarks, as Markdown tables: all of them, or the sections named. Run it on an idle machine."""

import argparse
import os
import platform

import command
import flows
import iterations
import jax
import jobs
import overheads
import peers
import proofs
import scaling
from harness import table, timed

SECTIONS = {
    "jobs": jobs.table,
    "flows": lambda: table(flows.large_rows()),
    "command": command.table,
    "small": lambda: table(flows.small_rows()),
    "iterations": lambda: table(iterations.rows()),
    "peers": lambda: table(peers.rows()),
    "proofs": proofs.table,
    "scaling": scaling.table,
    "overheads": overheads.table,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
chosen = parser.parse_args().sections or list(SECTIONS)
if unknown := [name for name in chosen if name not in SECTIONS]:
    parser.error(f"there is no section {unknown[0]}; choose from {', '.join(SECTIONS)}")

versions = f"Python {platform.python_version()}, jax {jax.__version__}"
print(f"{platform.machine()}, {os.cpu_count()} cores, {versions}")
for name in chosen:
    print(f"\n## {name}\n", flush=True)
    seconds = timed(SECTIONS[name])
    print(f"\nThis section took {seconds:.0f} s.", flush=True)
