"""All the benchmarks, as Markdown tables. Run it on an idle machine."""

import os
import platform

import flows
import iterations
import jax
import overheads
import peers
import scaling
from harness import Row

versions = f"Python {platform.python_version()}, jax {jax.__version__}"
print(f"{platform.machine()}, {os.cpu_count()} cores, {versions}\n")
scaling.table()  # first, since a child's peak memory starts from its parent's
print(f"\n{Row.HEADER}")
for group in (flows, iterations, peers):
    for row in group.rows():
        print(row, flush=True)
print()
overheads.table()
