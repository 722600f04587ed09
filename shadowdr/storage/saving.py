"""`save` and its inverse: what a file keeps of a result, a comparison or a sweep."""

import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from discretizations.certificates.certificate import Certificate
from dynamics.engine import checks
from dynamics.forms.form import AnyMethod, form_of
from dynamics.forms.scalars import is_number
from dynamics.problems.inclusions import Inclusion, problem_of
from dynamics.runs import status
from dynamics.runs.lyapunov_values import Lyapunov
from dynamics.runs.run import COLUMNS, Ledger, Run, cause, ledger
from shadowdr.analysis import fallbacks, outlines
from shadowdr.analysis.comparison import Overlay, flow_of, notes_of
from shadowdr.analysis.stand_ins import SavedMethod, SavedProblem
from shadowdr.storage import archives, files, proof_files
from shadowdr.storage.archives import Archive, Content
from shadowdr.storage.proof_files import SavedProof
from shadowdr.sweeping.sweeps import Outcomes

_SWEPT = ("x", "z", "residual", "t", "rate", "time_to_tol", "history", "recorded", "recorded_t")
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError, NotImplementedError)


def save(
    data: Run | Overlay[Run] | Outcomes | Certificate | SavedProof,
    path: files.PathLike,
    *,
    lyapunov: bool = True,
) -> None:
    """Write a result, a comparison or a sweep as one .npz file, whole or not at all.

    The file has the arrays, the settings, the library versions and the Lyapunov quantity, so it plots
    without the code that made it. On a large problem with no known solution, `lyapunov=False` saves the
    time of looking for one.

    A certificate is written as JSON that states its whole claim, for `shadowdr/checker.py` to check.
    """
    checks.instance(
        data,
        Run | Overlay | Outcomes | Certificate | SavedProof,
        "What to save",
        "a result, a comparison, a sweep or a verdict's .certificate, followed by the path",
    )
    with files.replacing(path) as file:
        if isinstance(data, SavedProof):
            file.write(data.text.encode())
        elif isinstance(data, Certificate):
            file.write(proof_files.as_text(data).encode())
        else:
            archives.write(file, *_describe(data, lyapunov))


def read(path: files.PathLike) -> Run | Overlay[Run] | Outcomes | SavedProof:
    """What `save` wrote, or an error that says what is wrong with the file."""
    try:
        with open(Path(path).expanduser(), "rb") as file:
            if proof_files.is_proof(file.peek(256)):
                return SavedProof(file.read().decode("utf-8-sig"))
            return _rebuild(archives.read(file))
    except archives.UnknownFormat as error:
        raise ValueError(f"{path} {error}") from None
    except _DAMAGE as error:
        raise ValueError(
            f"{path} is truncated or damaged ({error}); copy it again, or save it anew."
        ) from error


def _describe(data: Run | Overlay[Run] | Outcomes, lyapunov: bool) -> tuple[str, Content]:
    """The kind of archive, and its content."""
    if isinstance(data, Run):
        return "result", _describe_run(data, lyapunov)
    if isinstance(data, Outcomes):
        if data.recorded is None:
            return "sweep", _describe_sweep(data)
        return "curves", _describe_sweep(data)
    kind = "runs"
    flow = None
    if flow_of(data) is not None:
        kind = "comparison"
        flow = _describe_run(data.flow, lyapunov)
    runs = {name: _describe_run(run, lyapunov) for name, run in data.runs.items()}
    return kind, dict(flow=flow, runs=runs, gaps=data.gaps, notes=notes_of(data))


def _describe_method(method: AnyMethod | SavedMethod, text: str | None = None) -> Content:
    try:
        text = text or repr(method)
    except Exception as error:  # a step that runs on arrays may still fail on symbols
        text = f"{form_of(method).title}\n  (it has no formula: {cause(error)})"
    return dict(
        name=method.name,
        parameters={name: _describe_parameter(value) for name, value in method.parameters.items()},
        title=form_of(method).title,
        text=text,
        scheme=form_of(method).indexed,
    )


def _describe_parameter(value: object) -> Content:
    if getattr(value, "shape", None) == () and is_number(value):
        return np.asarray(value).item()
    if isinstance(value, float | int | str | None):
        return value
    return repr(value)


def _describe_problem(problem: Inclusion, drawn: Sequence[np.ndarray] = ()) -> Content:
    halves = tuple(problem_of(problem).part_shapes.values()) or None
    return dict(
        name=problem.name, solution=problem.solution, text=repr(problem), halves=halves, outlines=drawn
    )


def _describe_run(result: Run, lyapunov: bool) -> Content:
    fallbacks.require_one_run(result, "save its arrays with NumPy")
    kept = ledger(result)
    columns = {name: fallbacks.column(result, name) for name in COLUMNS}
    if lyapunov:
        energy = fallbacks.lyapunov_or_warning(result)
    else:
        energy = kept.energy or "This file was saved with lyapunov=False, so it has no Lyapunov quantity."
    return dict(
        method=_describe_method(result.method, kept.text),
        problem=_describe_problem(result.problem, outlines.outlines(result)),
        status=str(result.status),
        stats={name: int(count) for name, count in result.stats.items()},
        settings=result.settings,
        t=result.t,
        columns=columns,
        states={name: None if rows is columns.get(name) else rows for name, rows in result.states.items()},
        recorded=result.recorded,
        recorded_t=result.recorded_t,
        work=kept.work,
        setup=kept.setup,
        free=kept.free,
        limit=float(kept.limit),
        **_describe_lyapunov(energy),
    )


def _describe_lyapunov(energy: Lyapunov | str) -> dict[str, Content]:
    if isinstance(energy, str):
        return dict(lyapunov=energy)
    fields = dict(vars(energy))
    source = fields.pop("source")  # it goes apart, where older releases skip it
    return dict(lyapunov=fields, lyapunov_source=source)


def _describe_sweep(grid: Outcomes) -> Content:
    axes = dict(grid.axes)
    if "problem" in axes:
        axes["problem"] = [_describe_problem(problem) for problem in axes["problem"]]
    return dict(
        method=_describe_method(grid.method),
        problem=_describe_problem(grid.problem),
        axes=axes,
        status=grid.status.astype(str),
        **{name: getattr(grid, name) for name in _SWEPT},
    )


def _rebuild(archive: Archive) -> Run | Overlay[Run] | Outcomes:
    kind, tree, versions = archive
    if kind in ("sweep", "curves"):
        return _rebuild_sweep(tree)
    if kind == "result":
        return _rebuild_run(tree, versions)
    runs = {name: _rebuild_run(run, versions) for name, run in tree["runs"].items()}
    flow = None
    if kind == "comparison":
        flow = _rebuild_run(tree["flow"], versions)
    return Overlay(flow, runs, tree["gaps"], tuple(tree["notes"]))


def _rebuild_method(tree: dict) -> SavedMethod:
    return SavedMethod(tree["name"], tree["parameters"], tree["title"], tree["text"], tree["scheme"])


def _rebuild_run(tree: dict, versions: dict[str, str]) -> Run:
    columns = tree["columns"]
    if any(len(columns[name]) != len(tree["t"]) for name in COLUMNS):
        raise ValueError("its arrays differ in length")
    energy = tree["lyapunov"]
    if not isinstance(energy, str):
        energy = Lyapunov(**energy, source=tree.get("lyapunov_source"))
    return Run(
        SavedProblem(**tree["problem"]),
        _rebuild_method(tree["method"]),
        tree["t"],
        {name: columns[name] if rows is None else rows for name, rows in tree["states"].items()},
        status.encode(tree["status"]),
        tree["stats"],
        settings=dict(versions=versions) | tree["settings"],
        recorded=tree["recorded"],
        recorded_t=tree["recorded_t"],
        ledger=Ledger(
            columns=columns,
            work=tree["work"],
            setup=tree.get("setup"),
            free=tree.get("free", ()),
            limit=tree["limit"],
            energy=energy,
        ),
    )


def _rebuild_sweep(tree: dict) -> Outcomes:
    axes = tree["axes"]
    if "problem" in axes:
        axes["problem"] = [SavedProblem(**problem) for problem in axes["problem"]]
    return Outcomes(
        _rebuild_method(tree["method"]),
        SavedProblem(**tree["problem"]),
        axes,
        status=status.names(np.vectorize(status.encode)(tree["status"])),
        **{name: tree[name] for name in _SWEPT if name in tree},
    )
