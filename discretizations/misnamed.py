"""Refusing a scheme that means something else by x, y or z, since its residual would be wrong."""

from dynamics.engine import Points
from dynamics.forms.conventions import SHADOW
from dynamics.forms.form import Form
from dynamics.forms.symbols import Applied, Vector
from dynamics.forms.variables import Var

_MEANINGS = dict(y="λB(x)", z="x + λB(x)")


def misnamed(scheme: str, beside_x: str) -> ValueError:
    """The refusal of a y or z that is held beside x, and has another meaning."""
    return ValueError(
        f"{scheme}.step returns a {beside_x} that is not {_MEANINGS[beside_x]} at the new x, which is what "
        "that name means in results. Call it w, and return it from start; or define answer."
    )


def unresolved(scheme: str) -> ValueError:
    """The refusal of a z that is held alone, and that does not give x."""
    return ValueError(
        f"{scheme} holds z, so results take x = J_λB(z), which its step never computes. Call "
        "its step size lam; or, if A's resolvent comes first, swap A and B; or define answer, to say "
        "which point is x."
    )


def _graph_pair(atom: Applied) -> tuple[Vector, Vector]:
    """The point of the operator's graph that one use of it reveals."""
    output = Vector.of(atom)
    if atom.step is None:
        return atom.argument, output
    return output, (atom.argument - output) / atom.step


def check_names(scheme: Form) -> None:
    """Judge by the formula. A step that has none is judged on arrays, when it runs."""
    held = set(scheme.points)
    if not any(held >= set(names) for names in scheme.convention.answers):
        wanted = ", or ".join(" and ".join(names) for names in scheme.convention.answers)
        raise ValueError(f"{scheme.name} must take {wanted}; rename its main point, or define answer.")
    is_derived = scheme.rule is not None
    if scheme.convention is not SHADOW or is_derived or not scheme.updates or not held & {"y", "z"}:
        return
    new = scheme.updates.points
    lam = scheme.named_scale
    uses = [atom for point in new.values() for atom in point.atoms() if isinstance(atom, Applied)]
    if not held & {"x", "y"}:
        if Applied("B", Vector.of(Var("z")), lam) not in uses:
            raise unresolved(scheme.name)
        return
    if "x" not in held:
        raise misnamed(scheme.name, "y")
    if "y" in held:
        beside_x = "y"
        y = new["y"]
    else:
        beside_x = "z"
        y = new["z"] - new["x"]
    if (new["x"], y / lam) not in [_graph_pair(atom) for atom in uses if atom.operator == "B"]:
        raise misnamed(scheme.name, beside_x)


def check_shapes(scheme: Form, held: Points) -> None:
    """Refuse a y or z of another shape than x."""
    if scheme.convention is SHADOW and "x" in held:
        for name in {"y", "z"} & set(held):
            if held[name].shape != held["x"].shape:
                raise misnamed(scheme.name, name)
