"""Results, comparisons and sweeps as .npz files, with no pickle. docs/formats.md gives the format."""

import importlib
import json
import zipfile
import zlib
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import numpy as np

from discretizations.certificates.certificate import Certificate
from dynamics.engine import checks
from dynamics.engine.types import Data
from dynamics.problems.inclusions import Inclusion, splitting
from dynamics.runs import status
from dynamics.runs.energies import Lyapunov
from dynamics.runs.run import COLUMNS, Ledger, Run, cause, ledger
from dynamics.runs.specs import AnyMethod, spec
from shadowdr.analysis import fallbacks, outlines
from shadowdr.analysis.comparison import Overlay, flow_of, notes_of
from shadowdr.analysis.stand_ins import SavedMethod, SavedProblem
from shadowdr.storage import files, proof_files
from shadowdr.storage.proof_files import SavedProof
from shadowdr.sweeping.sweeps import Outcomes

FORMAT_VERSION = 3
# A file has the first version that knew its kind, so that older releases read all they can.
_VERSIONS = dict(result=1, comparison=1, sweep=2, runs=3)
_SWEPT = ("x", "z", "residual", "t", "rate", "time_to_tol", "history")
_HEADER = "shadowdr"
_LIBRARIES = ("shadowdr", "jax", "diffrax", "equinox", "numpy", "scipy")
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError, NotImplementedError)

Content: TypeAlias = "Data | float | str | None | Sequence[Content] | Mapping[str, Content]"


def _method(method: AnyMethod | SavedMethod, text: str | None) -> Content:
    try:
        text = text or repr(method)
    except Exception as error:  # a step that runs on arrays may still fail on symbols
        text = f"{spec(method).title}\n  (it has no formula: {cause(error)})"
    plain = (float, int, str, bool, type(None))
    parameters = {
        k: np.asarray(v, float).item() if getattr(v, "shape", None) == () else v
        for k, v in method.parameters.items()
    }
    return dict(
        name=method.name,
        parameters={k: v if isinstance(v, plain) else repr(v) for k, v in parameters.items()},
        title=spec(method).title,
        text=text,
        scheme=spec(method).indexed,
    )


def _problem(problem: Inclusion, drawn: Sequence[np.ndarray] = ()) -> Content:
    halves = tuple(splitting(problem).part_shapes.values()) or None
    return dict(
        name=problem.name, solution=problem.solution, text=repr(problem), halves=halves, outlines=drawn
    )


def _describe_sweep(grid: Outcomes) -> Content:
    axes = {name: list(map(_problem, v)) if name == "problem" else v for name, v in grid.axes.items()}
    about = dict(method=_method(grid.method, None), problem=_problem(grid.problem), axes=axes)
    return about | dict(status=grid.status.astype(str)) | {name: getattr(grid, name) for name in _SWEPT}


def _describe(result: Run, lyapunov: bool) -> Content:
    """A result as a tree of plain values and arrays."""
    if np.ndim(result.t) != 1:
        raise ValueError("This result holds a batch of runs from jax.vmap; save its arrays with NumPy.")
    method, problem, kept = result.method, result.problem, ledger(result)
    columns = {name: fallbacks.column(result, name) for name in COLUMNS}
    energy = kept.energy or "This file was saved with lyapunov=False, so it has no Lyapunov quantity."
    energy = fallbacks.lyapunov_or_reason(result) if lyapunov else energy
    if isinstance(energy, fallbacks.Failure):
        checks.warn(energy)
    return dict(
        method=_method(method, kept.text),
        problem=_problem(problem, outlines.outlines(result)),
        status=str(result.status),
        stats={name: int(count) for name, count in result.stats.items()},
        settings=result.settings,
        t=result.t,
        columns=columns,
        states={name: None if name in columns else rows for name, rows in result.states.items()},
        recorded=result.recorded,
        recorded_t=result.recorded_t,
        work=kept.work,
        setup=kept.setup,
        limit=float(kept.limit),
        **_energy(energy),
    )


def _energy(energy: Lyapunov | str) -> dict[str, Content]:
    if isinstance(energy, str):
        return dict(lyapunov=energy)
    fields = dict(vars(energy))
    return dict(lyapunov=fields, lyapunov_source=fields.pop("source"))  # apart, where older releases skip it


def _rebuild(tree: dict[str, Any], versions: dict[str, str]) -> Run:
    m, columns, energy = tree["method"], tree["columns"], tree["lyapunov"]
    if any(len(columns[name]) != len(tree["t"]) for name in COLUMNS):
        raise ValueError("its arrays differ in length")
    energy = energy if isinstance(energy, str) else Lyapunov(**energy, source=tree.get("lyapunov_source"))
    return Run(
        SavedProblem(**tree["problem"]),
        SavedMethod(m["name"], m["parameters"], m["title"], m["text"], m["scheme"]),
        tree["t"],
        {name: columns[name] if rows is None else rows for name, rows in tree["states"].items()},
        status.encode(tree["status"]),
        tree["stats"],
        settings=dict(versions=versions) | tree["settings"],
        recorded=tree["recorded"],
        recorded_t=tree["recorded_t"],
        ledger=Ledger(
            columns=columns, work=tree["work"], setup=tree.get("setup"), limit=tree["limit"], energy=energy
        ),
    )


def _rebuild_sweep(tree: dict[str, Any]) -> Outcomes:
    m, axes = tree["method"], tree["axes"]
    if "problem" in axes:
        axes["problem"] = [SavedProblem(**problem) for problem in axes["problem"]]
    return Outcomes(
        SavedMethod(m["name"], m["parameters"], m["title"], m["text"], m["scheme"]),
        SavedProblem(**tree["problem"]),
        axes,
        status=status.names(np.vectorize(status.encode)(tree["status"])),
        **{name: tree[name] for name in _SWEPT},
    )


def _pack(value: Content, arrays: dict[str, np.ndarray], path: str) -> Content:
    """The tree as JSON, with each array moved to `arrays`. Users' keys never become entry names."""
    if isinstance(value, dict):
        pairs = []
        for i, (key, entry) in enumerate(value.items()):
            place = key if isinstance(key, str) and key.isidentifier() and key.isascii() else i
            pairs.append([key, _pack(entry, arrays, f"{path}/{place}")])
        return {"dict": pairs}
    if isinstance(value, list | tuple):
        return [_pack(v, arrays, f"{path}/{i}") for i, v in enumerate(value)]
    if hasattr(value, "shape"):
        arrays[path] = np.asarray(value)
        return {"array": path}
    return value


def _key(key: Hashable | list[Hashable]) -> Hashable:
    """A key as it was: JSON turns a tuple into a list."""
    return tuple(map(_key, key)) if isinstance(key, list) else key


def _unpack(value: Content, arrays: Mapping[str, np.ndarray]) -> Any:
    if isinstance(value, dict):
        if "array" in value:
            return arrays[value["array"]]
        return {_key(k): _unpack(v, arrays) for k, v in value["dict"]}
    return [_unpack(v, arrays) for v in value] if isinstance(value, list) else value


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
    files.destination(path)
    if isinstance(data, Certificate | SavedProof):
        text = data.text if isinstance(data, SavedProof) else proof_files.as_text(data)
        with files.replacing(path) as file:
            file.write(text.encode())
        return
    if isinstance(data, Run):
        kind, tree = "result", _describe(data, lyapunov)
    elif isinstance(data, Outcomes):
        kind, tree = "sweep", _describe_sweep(data)
    else:
        runs = {name: _describe(run, lyapunov) for name, run in data.runs.items()}
        flow = None if flow_of(data) is None else _describe(data.flow, lyapunov)
        kind = "runs" if flow is None else "comparison"
        tree = dict(flow=flow, runs=runs, gaps=data.gaps, notes=notes_of(data))
    arrays: dict[str, np.ndarray] = {}
    versions = {name: importlib.import_module(name).__version__ for name in _LIBRARIES}
    header = dict(version=_VERSIONS[kind], kind=kind, libraries=versions, content=_pack(tree, arrays, kind))
    with files.replacing(path) as file:
        np.savez(file, allow_pickle=False, **{_HEADER: np.array(json.dumps(header, default=str))}, **arrays)


class _Unreadable(Exception):
    pass


def read(path: files.PathLike) -> Run | Overlay[Run] | Outcomes | SavedProof:
    try:
        with open(Path(path).expanduser(), "rb") as file:
            if proof_files.is_proof(file.peek(256)):
                return SavedProof(file.read().decode("utf-8-sig"))
            return _read(file)
    except _Unreadable as error:
        raise ValueError(f"{path} {error}") from None
    except _DAMAGE as error:
        raise ValueError(
            f"{path} is truncated or damaged ({error}); copy it again, or save it anew."
        ) from error


def _read(file: BinaryIO) -> Run | Overlay[Run] | Outcomes:
    foreign = _Unreadable("was not written by shadowdr.save; read other files with NumPy or pandas.")
    if not b"PK\x03\x04".startswith(file.read(4)):
        raise foreign
    file.seek(0)
    with np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
        if _HEADER not in arrays:
            raise foreign
        header = json.loads(str(arrays[_HEADER]))
        if header["version"] > FORMAT_VERSION:
            raise _Unreadable(
                f"has format version {header['version']}, newer than the {FORMAT_VERSION} that this shadowdr "
                "reads; upgrade shadowdr."
            )
        tree = _unpack(header["content"], arrays)
    if header["kind"] == "sweep":
        return _rebuild_sweep(tree)
    if header["kind"] == "result":
        return _rebuild(tree, header["libraries"])
    runs = {name: _rebuild(run, header["libraries"]) for name, run in tree["runs"].items()}
    flow = None if header["kind"] == "runs" else _rebuild(tree["flow"], header["libraries"])
    return Overlay(flow, runs, tree["gaps"], tuple(tree["notes"]))
