"""Lists all that a program can have been written against. A `surface.json` is its output at a release."""

import dataclasses
import importlib.util
import inspect
import json
import re
from pathlib import Path

import typer

import shadowdr as sd
from shadowdr import cli

SAVED = Path(__file__).parent / "064b13a" / "saved"


def parameters(function):
    """Each parameter as [name, kind, whether it has a default]."""
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, p.default is not p.empty] for p in found if p.name != "self"]


def members(name, thing):
    """The public attributes of a class or an object: a method's parameters, and None for anything else."""
    cls = thing if isinstance(thing, type) else type(thing)
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    inherited = dir(str) if issubclass(cls, str) else ("tree_flatten", "tree_unflatten")
    found = {}
    for attribute in {*dir(thing), *fields} - set(inherited):
        value = inspect.getattr_static(cls, attribute, None)
        if attribute[0] != "_":
            is_method = inspect.isfunction(value) or isinstance(value, classmethod)
            found[f"{name}.{attribute}"] = parameters(value.__get__(cls, cls)) if is_method else None
    return found


def returned():
    """One of each thing that the public functions return."""
    box = sd.problems.box()
    game = sd.MatrixGame([[1, -1], [-1, 2]])
    scheme = sd.methods.shadow_dr(0.3)
    B = sd.Monotone(lipschitz=1)
    run = sd.iterate(scheme, box, steps=2)
    rate = sd.rate(sd.methods.douglas_rachford(1), sd.Monotone(1), B)
    things = dict(
        a_scheme=scheme,
        a_davis_yin_scheme=sd.methods.davis_yin(1),
        a_saddle_scheme=sd.methods.pdhg(),
        a_result=run,
        a_saddle_run=sd.iterate(sd.methods.pdhg(), game, steps=2),
        a_path=sd.integrate(sd.ShadowFlow(0.3), box, t_end=1),
        a_flowless_comparison=sd.compare(box, t_end=2, flow=False),
        a_lyapunov=sd.lyapunov(run),
        a_sweep=sd.sweep(scheme, box, steps=2, over=dict(lam=[0.1])),
        a_verdict=sd.certify(scheme, B=B),
        a_rate=rate,
        a_certificate=rate.certificate,
        an_example=rate.example,
        a_step_limit=sd.step_limit(sd.methods.forward_backward, B=B),
        a_linearization=sd.linearize(scheme, box),
        a_report=sd.check_operator(box.A, 2, samples=2),
    )
    for file in SAVED.glob("*.npz"):
        things[f"a_saved_{file.stem}"] = sd.load(file)
    things["a_saved_proof"] = sd.load(SAVED / "proof.json")
    if importlib.util.find_spec("ipympl"):
        things["an_explorer"] = sd.explore(box)
    return things


def surface():
    found = {}
    for module in (sd, sd.methods, sd.operators, sd.problems, sd.plots):
        for name in module.__all__:
            thing, name = getattr(module, name), f"{module.__name__}.{name}"
            found[name] = parameters(thing) if callable(thing) and thing is not sd.Status else None
            if isinstance(thing, type):
                found |= members(name, thing)
    for name, thing in returned().items():
        found |= members(name, thing)
    for name, command in typer.main.get_command(cli.app).commands.items():
        found |= {f"command {name} {flag}": None for p in command.params for flag in ["", *p.opts]}
    root = Path(sd.__file__).parent.parent
    targets = re.findall(r"^([a-z-]+):(?!=)", (root / "Makefile").read_text(encoding="utf-8"), re.M)
    return found | {
        f"make {name}": None for name in targets + [f.stem for f in root.glob("experiments/*.py")]
    }


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in sorted(surface().items())]
    print("{\n" + ",\n".join(lines) + "\n}")
