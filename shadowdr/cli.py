"""The `shadowdr` command."""

import contextlib
import inspect
import math
import os
import runpy
import sys
import textwrap
import warnings
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Annotated, cast

import numpy as np
import typer

import shadowdr as sd
from dynamics.engine import checks, settings
from dynamics.engine.types import Data
from dynamics.problems.inclusions import require_problem
from shadowdr import checker
from shadowdr.display.typed_numbers import read_number
from shadowdr.storage import files

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings=dict(help_option_names=["-h", "--help"]),
)
_ENDINGS = (".png", ".pdf", ".svg", ".npz", ".csv")
_FLOWS = [name for name in sd.__all__ if name.endswith("Flow") and name != "Flow"]


def _read_option(text: str | float) -> float:
    try:
        return read_number(str(text))
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None


def _number(help: str) -> typer.models.OptionInfo:
    """An option that takes a decimal or a fraction."""
    return typer.Option(help=help, parser=_read_option, metavar="NUMBER")


@app.callback(invoke_without_command=True)
def _help(context: typer.Context) -> None:
    """Operator splitting: flows, the schemes derived from them, and proofs.

    Any number may be a fraction, such as 1/3.
    """
    if context.invoked_subcommand is None:
        print(context.get_help())


def _named(spec: str, known: Mapping[str, object], kind: str) -> object:
    """What a known name stands for, or `my_file.py:name`, which may be anything."""
    if ":" not in spec and not spec.endswith(".py"):
        return known[checks.one_of(spec.replace("-", "_"), [*known], kind)]
    file, _, name = spec.rpartition(":")
    if not file.endswith(".py"):
        raise ValueError(f"{spec} names no object; write it as my_file.py:name.")
    if not Path(file).is_file():
        raise ValueError(f"There is no file {file}; check the path.")
    sys.path.insert(0, str(Path(file).resolve().parent))  # so that it can import its neighbours
    try:
        names = runpy.run_path(file)
    except Exception as error:
        raise ValueError(f"Running {file} failed: {type(error).__name__}: {error}") from error
    return names[checks.one_of(name, [n for n in names if n[0] != "_"], f"name in {file}:")]


def _listed(module: ModuleType, names: list[str]) -> dict[str, object]:
    return {name: getattr(module, name) for name in names}


def _point(text: str | None, option: str, like: Data | None) -> np.ndarray | None:
    """A typed list of numbers, in the shape of `like` if it has as many."""
    if text is None:
        return None
    try:
        values = np.array([read_number(entry) for entry in text.strip("[]() ").replace(",", " ").split()])
    except ValueError:
        remedy = f"give numbers with commas between, as in {option} 2,3/4"
        raise ValueError(f"{option} is {text!r}; {remedy}.") from None
    if like is not None and like.size == values.size:
        return values.reshape(like.shape)
    return values


@app.command("list")
def list_names() -> None:
    """List the gallery's problems and the methods."""
    print("Problems, for compare:")
    for name in sd.problems.__all__:
        print(f"  {name:21}{getattr(sd.problems, name).__doc__.splitlines()[0]}")
    for kind, names in [("Methods", sd.methods.__all__), ("Flows", _FLOWS)]:
        print(f"{kind}, for certify:")
        print(textwrap.indent(textwrap.fill(", ".join(names), 100), "  "))


@app.command()
def compare(
    problem: Annotated[str, typer.Argument(help="A gallery name, or my_file.py:name.")] = "box",
    lam: Annotated[float | None, _number("The step λ; by default a safe one.")] = None,
    h: Annotated[float, _number("The time step of the schemes.")] = 1.0,
    t_end: Annotated[float, _number("The final time.")] = 40.0,
    x0: Annotated[str | None, typer.Option(help="The start, such as 2,0.75.")] = None,
    z0: Annotated[str | None, typer.Option(help="The start in z, for a set-valued B.")] = None,
    out: Annotated[
        list[Path] | None,
        typer.Option(help="Where to write: .png, .pdf, .svg, .npz or .csv. May be repeated."),
    ] = None,
) -> None:
    """Run the flow, DR and shadow DR (with a C, Davis–Yin); print a table and write comparison.png."""
    out = out or [Path("comparison.png")]
    for path in out:
        checks.one_of(path.suffix.lower(), _ENDINGS, "ending for --out:")
        files.destination(path, "--out")
    found = _named(problem, _listed(sd.problems, sd.problems.__all__), "problem")
    if callable(found):
        found = found()
    chosen = require_problem(cast(sd.Inclusion, found))
    own = chosen.z0 if chosen.x0 is None else chosen.x0
    if x0 is None and z0 is None and own is None:
        raise ValueError(
            f"{problem} has no start of its own; give one with --x0, or --z0 for a set-valued B."
        )
    comparison = sd.compare(chosen, _point(x0, "--x0", own), lam, t_end, h=h, z0=_point(z0, "--z0", own))
    print(comparison)
    for path in out:
        _write(comparison, path)
        print(f"Wrote {path}")


@app.command()
def certify(
    method: Annotated[str, typer.Argument(help="The name of a method or a flow, or my_file.py:name.")],
    lam: Annotated[float | None, _number("The step λ, such as 0.3 or 1/3.")] = None,
    h: Annotated[float | None, _number("The time step, for a method that has one.")] = None,
    lipschitz: Annotated[float, _number("B's Lipschitz constant; inf for none.")] = 1.0,
    mu: Annotated[float, _number("A's constant of strong monotonicity.")] = 0.0,
    cocoercive: Annotated[float | None, _number("B's constant of cocoercivity.")] = None,
    inertia: Annotated[float | None, _number("For shadow_dr.")] = None,
    gamma: Annotated[float | None, _number("For inertial_dr.")] = None,
    convex: Annotated[str, typer.Option(help="Which operators come from functions: A, B, AB, ...")] = "",
    c_cocoercive: Annotated[float | None, _number("For a third operator C: its constant.")] = None,
    proof: Annotated[bool, typer.Option("--proof", help="Print the whole proof.")] = False,
    out: Annotated[Path | None, typer.Option(help="Where to write the proof, as .json.")] = None,
) -> None:
    """Prove or refute that a method converges; with --mu, also bracket its rate."""
    if out:
        files.destination(out, "--out")
    if set(convex) - set("ABC, ") or ("C" in convex and c_cocoercive is None):
        raise ValueError(f"--convex is {convex!r}; give letters from A and B, and C with --c-cocoercive.")
    given = dict(lam=lam, h=h, inertia=inertia, gamma=gamma)
    scheme = _method(method, {name: value for name, value in given.items() if value is not None})
    A = sd.Convex(mu) if "A" in convex else sd.Monotone(mu)
    B = _operator_class("B" in convex, lipschitz, cocoercive)
    C = None
    if c_cocoercive is not None:
        C = _operator_class("C" in convex, math.inf, c_cocoercive)
    verdict = sd.certify(scheme, A, B, C)
    print(verdict.certificate if proof and verdict.certificate else verdict)
    if mu > 0:
        print(sd.rate(scheme, A, B, C))
    if out:
        if not verdict.certificate:
            raise ValueError(f"{out} was not written, as nothing was proved; try a smaller step.")
        sd.save(verdict.certificate, out)
        print(f"Wrote {out}")


@app.command()
def check(path: Annotated[Path, typer.Argument(help="A proof that certify --out or save wrote.")]) -> None:
    """Check a saved proof, and print what it claims."""
    valid, report = checker.verdict(path.read_text("utf-8-sig", errors="replace"))
    if not valid:
        raise ValueError(report)
    print(report)


def _method(name: str, values: dict[str, float]) -> sd.Scheme | sd.Flow:
    """The method of this name, with the parameters that the options gave."""
    found = _named(name, _listed(sd.methods, sd.methods.__all__) | _listed(sd, _FLOWS), "method")
    if isinstance(found, sd.Scheme | sd.Flow):
        return found.replace(**values)
    if not callable(found):
        raise ValueError(f"{name} is no scheme or flow, nor a function that makes one; name one that is.")
    takes = inspect.signature(found).parameters
    if missing := [n for n, p in takes.items() if p.default is p.empty and n not in values]:
        raise ValueError(f"{name} needs --{missing[0]}; give it a value.")
    unknown = [n for n in values if n not in takes]
    if unknown and "tau" not in takes:  # a primal-dual method is refused later, for a better reason
        raise ValueError(f"{name} has no parameter {unknown[0]}; leave out --{unknown[0]}.")
    return found(**{key: value for key, value in values.items() if key in takes})


def _operator_class(is_convex: bool, lipschitz: float, cocoercive: float | None) -> sd.Monotone | sd.Convex:
    monotone = sd.Monotone(lipschitz=_finite(lipschitz), cocoercive=cocoercive)  # it checks the constants
    if not is_convex:
        return monotone
    if cocoercive:  # a gradient is β-cocoercive just when it is 1/β-Lipschitz
        lipschitz = min(lipschitz, 1 / cocoercive)
    return sd.Convex(lipschitz=_finite(lipschitz))


def _finite(bound: float) -> float | None:
    if bound == math.inf:
        return None
    return bound


def _write(comparison: sd.Comparison, path: Path) -> None:
    ending = path.suffix.lower()
    if ending == ".npz":
        sd.save(comparison, path)
    elif ending == ".csv":
        comparison.to_csv(path)
    else:
        import matplotlib

        matplotlib.use("Agg")
        with files.replacing(path) as file:
            comparison.plot().savefig(file, format=ending[1:], dpi=200)


def _one_line(kind: str, message: Exception | str) -> None:
    print(f"{kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _keep_compiled_code() -> None:
    """Use JAX's cache on disk, unless SHADOWDR_CACHE=0 or the user has set one up."""
    if os.environ.get("SHADOWDR_CACHE") == "0" or os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "shadowdr"
    with contextlib.suppress(OSError):  # a read-only home only costs time
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        settings.keep_compiled_code(str(folder))


def main() -> None:
    """Run the command, with each warning and error on one line."""
    warnings.showwarning = lambda message, *_, **__: _one_line("warning", message)
    try:
        _keep_compiled_code()
        sys.exit(app(standalone_mode=False))
    except Exception as error:
        if hasattr(error, "format_message"):  # typer's complaint about the arguments
            _one_line("error", error.format_message())
            sys.exit(2)
        _one_line("error", str(error) or type(error).__name__)
        sys.exit(1)
