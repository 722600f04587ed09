"""`shadowdr compare` against plain.py, each as a whole process that has been run before."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import duration, goal, header, line, timed, warm

MOST = 2.5
_UNUSUAL = ("SHADOWDR_CACHE", "JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")


def table(rounds=3):
    with tempfile.TemporaryDirectory() as folder:
        environment = {name: value for name, value in os.environ.items() if name not in _UNUSUAL}
        environment.update(XDG_CACHE_HOME=folder, MPLBACKEND="Agg")
        printed = {}

        def run(side, *words):
            printed[side] = subprocess.check_output([sys.executable, *words], cwd=folder, env=environment)

        def ours():
            run("ours", "-m", "shadowdr", "compare")

        def theirs():
            run("theirs", Path(__file__).resolve().with_name("plain.py"))

        theirs()  # matplotlib lists the fonts here, so that our first run does not
        first = timed(ours)
        mine, plain = warm(ours, theirs, seconds=0, rounds=rounds)
    figures = {side: re.findall(rb"\d\.\d+", text) for side, text in printed.items()}
    if not figures["theirs"] or not set(figures["theirs"]) <= set(figures["ours"]):
        raise SystemExit(f"The two sides print different residuals or gaps: {figures}")
    print(header("work", "ours", "a plain script", "ratio of times", "target", "our first run"))
    ratio, target = f"{mine / plain:.3g}×", goal(f"≤ {MOST}×", mine <= MOST * plain)
    line("`shadowdr compare`, run again", duration(mine), duration(plain), ratio, target, duration(first))
