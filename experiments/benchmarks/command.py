"""Whole processes against scripts that draw the same panels without the library.

The command line keeps compiled code on disk, and is timed once it has run before. The first cell of a
notebook has no such cache, so it compiles each time, as the diffrax script does.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import duration, goal, header, line, timed, warm

FIRST_CELL = """
import shadowdr as sd
comparison = sd.compare(sd.problems.box())
print(comparison)
comparison.plot().savefig("comparison.png", dpi=200)
"""
_UNUSUAL = ("SHADOWDR_CACHE", "JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE", "XLA_FLAGS")


def row(work, words, peer, script, most, rounds):
    with tempfile.TemporaryDirectory() as folder:
        # Importing shadowdr here has set XLA_FLAGS, which the other side should not inherit.
        environment = {name: value for name, value in os.environ.items() if name not in _UNUSUAL}
        environment.update(XDG_CACHE_HOME=folder, MPLBACKEND="Agg")
        printed = {}

        def run(side, *words):
            printed[side] = subprocess.check_output([sys.executable, *words], cwd=folder, env=environment)

        def ours():
            run("ours", *words)

        def theirs():
            run("theirs", Path(__file__).resolve().with_name(script))

        theirs()  # matplotlib lists the fonts here, so that our first run does not
        first = timed(ours)
        mine, plain = warm(ours, theirs, seconds=0, rounds=rounds)
    figures = {side: re.findall(rb"\d\.\d+", text) for side, text in printed.items()}
    if not figures["theirs"] or not set(figures["theirs"]) <= set(figures["ours"]):
        raise SystemExit(f"The two sides print different residuals or gaps: {figures}")
    target = goal(f"≤ {most}×", mine <= most * plain)
    line(work, peer, duration(mine), duration(plain), f"{mine / plain:.3g}×", target, duration(first))


def table(rounds=3):
    print(header("work", "peer", "ours", "theirs", "ratio of times", "target", "our first run"))
    row("the first cell, no disk cache", ["-c", FIRST_CELL], "diffrax", "bare_diffrax.py", 1.2, rounds)
    row("`shadowdr compare`, run again", ["-m", "shadowdr", "compare"], "SciPy", "plain.py", 2.5, rounds)
