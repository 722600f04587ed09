"""Write docs/reference/ from the docstrings, which are Markdown, under the names that users type."""

import inspect
import re
import shutil
from collections.abc import Callable
from functools import cached_property

from sphinx.application import Sphinx
from sphinx.util import logging

import shadowdr as sd
from discretizations.certificates.answers import Decay, Rate, StepLimit, Verdict
from discretizations.certificates.certificate import Certificate
from discretizations.certificates.examples import Example
from discretizations.linearization import Linearization
from dynamics.operators.sampling import Report
from dynamics.runs.lyapunov_values import Lyapunov
from dynamics.runs.states import State
from shadowdr.exploring.explorer import Explorer
from shadowdr.plots.styles import Look
from shadowdr.results import Sweep
from shadowdr.storage.proof_files import SavedProof

MODULES = [sd, sd.methods, sd.operators, sd.problems, sd.plots]
RETURNED = [
    *(Certificate, Decay, Example, Explorer, Linearization, Look, Lyapunov, Rate),
    *(Report, SavedProof, State, StepLimit, Sweep, Verdict),
]
PACKAGES = ("dynamics", "discretizations", "shadowdr")
PLUMBING = {"of", "tree_flatten", "tree_unflatten"}  # members that only the library and JAX call

PUBLIC = {f"{m.__name__}.{name}": getattr(m, name) for m in MODULES for name in m.__all__}
PUBLIC |= {cls.__name__: cls for cls in RETURNED}
CLASSES = {thing: name for name, thing in PUBLIC.items() if inspect.isclass(thing)}
# Inner functions are annotated with the plain records that these three extend.
STANDS_FOR = {cls.__base__.__name__: CLASSES[cls] for cls in (sd.Result, sd.Comparison, Sweep)}
BY_NAME = {cls.__name__: name for cls, name in CLASSES.items()}


def warn(message: str) -> None:
    logging.getLogger(__name__).warning(message)


def is_ours(cls: type) -> bool:
    return cls.__module__.startswith(PACKAGES)


def linked(code: re.Match[str]) -> str:
    """A class, or a name such as `plots.sweep`, leads to its entry. A bare `rate` could be anything."""
    name = code[1].removeprefix("sd.")
    target = f"shadowdr.{name}" if "." in name else BY_NAME.get(name)
    if target not in PUBLIC:
        return code[0]
    return f"{{py:obj}}`{code[1]} <{target}>`"


def as_list(section: re.Match[str]) -> str:
    def item(names: re.Match[str]) -> str:
        return "- " + ", ".join(f"`{name}`" for name in names[1].split(", ")) + ":"

    return re.sub(r"^    (\w[\w, ]*):", item, section[1], flags=re.MULTILINE).replace("\n        ", "\n  ")


def prose(thing: object) -> str:
    text = re.sub(r"^Args:\n((?:    .*\n?)+)", as_list, inspect.getdoc(thing) or "", flags=re.MULTILINE)
    text = re.sub(r"\bdocs/(\w+\.md)", r"[](../\1)", text)
    return re.sub(r"`([\w.]+)`", linked, text)


def returned(function: Callable[..., object]) -> str:
    """The public classes that a function gives, as the end of its signature."""
    annotation = inspect.signature(function).return_annotation
    if inspect.isclass(annotation) and is_ours(annotation):
        if annotation.__name__ not in BY_NAME | STANDS_FOR:
            warn(f"{function.__qualname__} returns {annotation.__name__}; add that to RETURNED in {__file__}")
        annotation = annotation.__name__
    names = [re.sub(r"\[.*", "", part).split(".")[-1] for part in str(annotation).split(" | ")]
    known = [(BY_NAME | STANDS_FOR).get(name) for name in names]
    if not all(known):
        return ""
    return " -> " + " | ".join(f"~{name}" for name in known)


def arguments(function: Callable[..., object]) -> str:
    """Names and defaults. The annotations would spell out every kind of array, for each argument."""
    given = inspect.signature(function).parameters.values()
    shown = [p.replace(annotation=p.empty) for p in given if p.name != "self" and p.name[0] != "_"]
    return str(inspect.Signature(shown))


def directive(kind: str, heading: str, body: str, fence: str = "````") -> str:
    return f"{fence}{{py:{kind}}} {heading}\n\n{body}\n{fence}\n"


def members(cls: type) -> list[str]:
    """The documented methods and properties, but for those that the entry of a base class has."""
    entries = []
    for name in dir(cls):
        owner = next((base for base in cls.__mro__ if name in vars(base)), object)
        if (name[0] == "_" and name != "__call__") or name in PLUMBING or not is_ours(owner):
            continue
        member = getattr(cls, name, None)
        text = prose(member)
        if not text or any(prose(getattr(base, name, None)) == text for base in bases(cls)):
            continue
        if isinstance(member, property | cached_property):
            entries.append(directive("attribute", name, text))
        elif inspect.isroutine(member):
            kind = "classmethod" if inspect.ismethod(member) else "method"
            entries.append(directive(kind, name + arguments(member) + returned(member), text))
    return entries


def bases(cls: type) -> list[type]:
    return [base for base in cls.__mro__[1:] if base in CLASSES]


def entry(name: str, thing: Callable[..., object]) -> str:
    if not thing.__doc__:
        warn(f"{name} has no docstring")
    if not inspect.isclass(thing):
        return directive("function", name + arguments(thing) + returned(thing), prose(thing))
    if thing not in (*RETURNED, sd.Result, sd.Comparison, sd.Status):  # users build the others
        name += arguments(thing)
    parent = [f"A kind of {{py:obj}}`~{CLASSES[base]}`." for base in bases(thing)[:1]]
    body = "\n\n".join([prose(thing), *parent, *members(thing)])
    return directive("class", name, body, fence="`````")


def page(title: str, opening: str, names: list[str]) -> str:
    names = [name for name in sorted(names, key=str.lower) if not inspect.ismodule(PUBLIC[name])]
    index = " · ".join(f"{{py:obj}}`~{name}`" for name in names)
    return "\n\n".join([f"# {title}", opening, index, *(entry(name, PUBLIC[name]) for name in names)])


def write(app: Sphinx) -> None:
    folder = app.srcdir / "docs" / "reference"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for module in MODULES:
        text = page(module.__name__, prose(module), [f"{module.__name__}.{name}" for name in module.__all__])
        (folder / f"{module.__name__}.md").write_text(text, encoding="utf-8")
    opening = "The library makes these objects for you, so there is no need to import them."
    text = page("What you get back", opening, [cls.__name__ for cls in RETURNED])
    (folder / "what_you_get_back.md").write_text(text, encoding="utf-8")


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write)
