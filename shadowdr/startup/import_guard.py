"""Making sure that `dynamics` and `discretizations` are ours, since users may have the same names."""

import importlib.util
import os
import sys
from importlib.machinery import PathFinder


def _file_of(name: str) -> str | None:
    """The file that `import name` has run or would run; for a mere folder, any that was imported from it."""
    if name not in sys.modules:
        return getattr(importlib.util.find_spec(name), "origin", None)
    for key, module in sorted(sys.modules.copy().items()):
        if key.partition(".")[0] == name and getattr(module, "__file__", None):
            return module.__file__
    return None


def _claim(name: str) -> None:
    ours = PathFinder.find_spec(name, [os.path.dirname(os.path.dirname(os.path.dirname(__file__)))])
    if ours is None or ours.origin is None or ours.loader is None:  # bundled, so not beside this package
        return
    file = _file_of(name)
    if file is None:  # Python takes a mere folder for a package, and may prefer it to an editable install
        sys.modules[name] = importlib.util.module_from_spec(ours)
        ours.loader.exec_module(sys.modules[name])
    elif os.path.realpath(file) != os.path.realpath(ours.origin):
        what = "it" if os.path.basename(file).startswith(f"{name}.") else f"its folder {name}"
        raise ImportError(f"{file} hides shadowdr's own package {name!r}; rename {what}.")


_claim("dynamics")
_claim("discretizations")
