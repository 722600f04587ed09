"""From a method's `Form` to the tables of its start and its step, with its parameters as exact numbers."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from discretizations.certificates import rational
from discretizations.certificates.tables import Root, Table, Use
from discretizations.misnamed import check_names
from discretizations.schemes import advance, shifted
from dynamics.engine.staging import is_traced
from dynamics.equations import highest_derivatives
from dynamics.forms.conventions import SHADOW
from dynamics.forms.form import Form
from dynamics.forms.opaque import NotLinear, linearly
from dynamics.forms.protocols import P
from dynamics.forms.reading import Inputs, confirm
from dynamics.forms.scalars import Scalar, exact, is_number
from dynamics.forms.symbols import Applied, Atom, Substitution, Symbolic, Vector
from dynamics.forms.variables import ANCHOR, Var
from dynamics.runs.states import Known, first_values

FIXED_PARAMETERS = (
    "Proofs need fixed parameters: no function of t, no t or k, no vector, and no JAX transformation."
)
_GIVEN = (Var("x"), Var("x", shift=-1))  # what a run starts from


def tables(form: Form) -> tuple[Table, Table]:
    """The start, and the step or the equation. A method that can have no verdict is refused."""
    if form.convention.has_answer:
        raise ValueError(f"{form.name} defines answer, and proofs cover only methods that hold x or z.")
    if form.convention is not SHADOW:
        raise ValueError(f"{form.name} is a primal-dual method, and proofs cover only those on an Inclusion.")
    if form.timed or form.vectors or is_traced(form.method):
        raise ValueError(FIXED_PARAMETERS)
    if not form.indexed and ANCHOR in form.points:
        raise ValueError(
            f"{form.name} is anchored at x0, and proofs cover only flows that forget their start."
        )
    try:
        step = _step(form) if form.indexed else _equation(form)
        form = dataclasses.replace(form, points=step.points)
        check_names(form)
        return start_from(form, _GIVEN), step
    except NotLinear as why:
        raise ValueError(f"{form.name} cannot be certified. {why}") from None
    except ZeroDivisionError:
        raise ValueError(f"{form.name} cannot be certified. It divides by a parameter that is 0.") from None


def start_from(form: Form, given: tuple[Var, ...]) -> Table:
    """The first value of each point. A flow starts at rest, unless its `start` says otherwise."""

    def first(symbols: Form, inputs: Inputs[P]) -> dict[str, P]:
        known = Known(inputs.operators, symbols.scale, inputs.points)
        positions = [var for var in form.points if not var.order]
        points = first_values(symbols, inputs.operators, known, positions, form.points)
        return {var: points.get(var, 0 * inputs.points[given[0]]) for var in form.points}

    starting = dataclasses.replace(form, points=given, indexed=True)
    return _run(starting, f"The start of {form.name}", first, confirmed=form.own_start and given == _GIVEN)


def _step(scheme: Form) -> Table:
    if any(var.shift > 0 for var in scheme.points):
        raise NotLinear("A name that ends in _next stands for a later point; call it something else.")
    if scheme.updates:
        held: dict[str, Vector] = {var: Vector.of(var) for var in scheme.points}
        return _table(scheme, scheme.points, shifted(scheme.updates.points, held))
    if scheme.rule and len(scheme.rule.implicit) > 1:
        raise NotLinear("Its step is implicit in several unknowns at once.")

    def after(symbols: Form, inputs: Inputs[P]) -> dict[str, P]:
        return shifted(advance(symbols, inputs), inputs.points)

    # It has an inner solve; or it has no formula for all numbers, and may yet have one for its own.
    return _run(scheme, f"The step of {scheme.name}", after, confirmed=not scheme.rule)


def _run(form: Form, what: str, code: Callable[[Form, Inputs], dict], confirmed: bool) -> Table:
    """What `code` makes of the form's points. If `confirmed`, it must make the same of arrays."""
    roots = {}

    class Solving(Symbolic):
        def root(self, F: Callable[[Vector], Vector], guess: Vector, *_: list[Vector] | Symbolic) -> Vector:
            var = _new_name("w", form.points)
            roots[var] = F(Vector.of(var)), guess
            return Vector.of(var)

    inputs = Inputs({name: Solving(name) for name in form.operators}, {v: Vector.of(v) for v in form.points})
    symbols = form.on_symbols(exact=True)
    results = linearly(what, lambda: code(symbols, inputs))
    if not all(isinstance(result, Vector) for result in results.values()):
        raise NotLinear("It is not linear in its points: it holds a number, such as a counter or a step.")
    if confirmed:
        confirm(form, what, code, results)
    return _table(form, form.points, results, roots=roots)


def _equation(flow: Form) -> Table:
    """A flow's equations. Its first points are those that determine the others."""
    if flow.opaque:
        raise NotLinear(flow.opaque)
    equations = flow.residuals()
    state = []
    for highest in highest_derivatives(flow, equations):
        state += [Var(highest.name, order) for order in range(highest.order)]
    dx, dy, dz = (Var(name, 1) for name in SHADOW.points)
    if {var.name for var in flow.points if var.order == 2} & {*SHADOW.points} == {"z"} and dx in state:
        # z̈ stays whole, since ẋ and ẏ may jump where ż does not.
        whole = Substitution({dx.derivative(): Vector.of(dz.derivative()), dy.derivative(): Vector({})})
        equations = [*map(whole, equations), Vector.of(dz) - Vector.of(dx) - Vector.of(dy)]
        state[state.index(dx)] = dz
    others = {var for equation in equations for var in equation.variables()}
    others |= {var.derivative() for var in state}
    others |= {Var(var.name, order) for var in others if var.name != "z" for order in range(var.order)}
    points = dict.fromkeys([*state, *sorted(others, key=lambda var: (var.order, var.name))])
    return _table(flow, tuple(points), {var: Vector.of(var.derivative()) for var in state}, equations)


def _table(
    form: Form,
    points: tuple[Var, ...],
    results: Mapping[str, Vector],
    equations: Sequence[Vector] = (),
    roots: Mapping[Var, tuple[Vector, Vector]] = {},
) -> Table:
    """Formulas as rows, with a name for each use of an operator: p, q, … for resolvents; b, b2, … for B."""
    parameters = form.method.parameters.items()
    numbers = Substitution(values={name: Scalar.of(value) for name, value in parameters if is_number(value)})
    vectors = [*(equation for equation, _ in roots.values()), *results.values(), *equations]
    names: dict[Atom, Var] = {var: var for var in (*points, *roots)}
    for atom in (atom for vector in vectors for atom in numbers(vector).atoms()):
        if isinstance(atom, Applied) and atom not in names:
            names[atom] = _new_name(atom.operator.lower() if atom.step is None else "pqrs", [*names.values()])

    def row(vector: Vector) -> np.ndarray:
        return rational.array([exact(vector[atom]) for atom in names])

    outputs: dict[Var, Use | Root] = {var: Root(*map(row, map(numbers, root))) for var, root in roots.items()}
    for atom, var in names.items():
        if isinstance(atom, Applied):
            if atom.step is not None and not atom.step > 0:
                raise NotLinear("A resolvent's step is not positive.")
            outputs[var] = Use(atom.operator, row(atom.argument), exact(atom.step or 0))
    rows = {Var.read(var): row(numbers(result)) for var, result in results.items()}
    return Table(points, outputs, rows, [row(numbers(equation)) for equation in equations])


def _new_name(letters: str, taken: Sequence[Var]) -> Var:
    """One that no variable has, and that no derivative of it could be mistaken for."""
    names = itertools.chain(letters, (f"{letters[0]}{i}" for i in itertools.count(2)))
    return Var(next(name for name in names if not any(var.name.endswith(name) for var in taken)))
