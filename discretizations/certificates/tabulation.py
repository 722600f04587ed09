"""From a method's `Form` to the tables of its start and its step, with its parameters as exact numbers."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from discretizations.certificates import rational, ratios
from discretizations.certificates.lists import Code, ListConvention, gathering, spread
from discretizations.certificates.ratios import Exact
from discretizations.certificates.tables import Root, Table, Use
from discretizations.misnamed import check_names
from discretizations.schemes import advance, shifted
from dynamics.engine.staging import is_traced
from dynamics.equations import highest_derivatives
from dynamics.forms.conventions import SHADOW
from dynamics.forms.form import Form
from dynamics.forms.opaque import NotLinear, linearly
from dynamics.forms.protocols import P
from dynamics.forms.reading import Inputs
from dynamics.forms.replay import confirm
from dynamics.forms.scalars import COUNT, TIME, Scalar, is_number
from dynamics.forms.symbols import LISTED, Applied, Atom, Substitution, Symbolic, Vector
from dynamics.forms.variables import ANCHOR, Var
from dynamics.runs.states import Known, first_values

_Roots = Mapping[Var, tuple[Vector, Vector]]  # the equation and the guess of each inner solve
Watch = Callable[[Form, Mapping[str, Vector]], dict[str, Vector]]  # other vectors, from the held points
FIXED_PARAMETERS = (
    "Proofs need fixed parameters: no function of t, no vector, and no JAX transformation. Only decay "
    "covers a formula that takes t or k, in ratios of polynomials."
)


def read(form: Form, length: int | None, is_timed: bool) -> Form:
    """The form that a question is about: if A is a list, for that `length`."""
    if form.functions or form.vectors or is_traced(form.method) or (form.timed and not is_timed):
        raise ValueError(FIXED_PARAMETERS)
    if not form.indexed and ANCHOR in form.points and not is_timed:
        raise ValueError(f"{form.name} is anchored at x0, and only decay covers a flow that keeps its start.")
    if length is None and LISTED in (form.opaque or ""):
        raise ValueError(f"{form.name} takes a list of operators; give A a list of classes, one for each.")
    if length is None:
        return form
    if not form.opaque:
        raise ValueError(f"{form.name} takes one operator as A; give it one class, not a list.")
    with _refusing(form):
        return spread(form, length)


@contextlib.contextmanager
def _refusing(form: Form) -> Iterator[None]:
    try:
        yield
    except NotLinear as why:
        raise ValueError(f"{form.name} cannot be certified. {why}") from None
    except ZeroDivisionError:
        raise ValueError(f"{form.name} cannot be certified. It divides by a parameter that is 0.") from None


def tables(form: Form, watch: Watch | None = None) -> tuple[Table, Table]:
    """The start, and the step or the equation. A method that can have no verdict is refused."""
    with _refusing(form):
        if form.convention.maps and form.convention.has_answer:
            raise NotLinear("On a saddle, proofs cover only methods that hold u and v and define no answer.")
        step = _step(form, watch or _answer) if form.indexed else _equation(form, watch or _answer)
        form = dataclasses.replace(form, points=step.points)
        check_names(form)
        given = (Var("x"), Var("x", shift=-1))
        if form.convention.maps:
            given = (Var("u"), Var("v"))
        return start_from(form, given), step


def start_from(form: Form, given: tuple[Var, ...]) -> Table:
    """The first value of each point. A flow starts at rest, unless its `start` says otherwise."""
    points = form.points
    if isinstance(form.convention, ListConvention):
        points = tuple(dict.fromkeys(map(form.convention.whole, points)))

    def values(symbols: Form, inputs: Inputs[P]) -> dict[str, P]:
        known = Known(inputs.operators, symbols.scale, inputs.points)
        holding = dataclasses.replace(symbols, points=points)
        return first_values(holding, inputs.operators, known, [v for v in points if not v.order], points)

    def first(symbols: Form, inputs: Inputs[P]) -> dict[str, P]:
        found = gathering(values)(symbols, inputs)
        return {var: found.get(var, 0 * inputs.points[given[0]]) for var in form.points}

    starting = dataclasses.replace(form, points=given, indexed=True)
    confirmed = form.own_start and Var("z") not in given
    return _table(starting, given, *_run(starting, f"The start of {form.name}", first, confirmed))


def _answer(form: Form, held: Mapping[str, Vector]) -> dict[str, Vector]:
    """What its own `answer` makes of the held points, if it has one."""
    if not form.convention.has_answer:
        return {}

    def answer(symbols: Form, inputs: Inputs[P]) -> dict[str, P]:
        return dict(answer=symbols.method._answer(symbols, inputs))  # type: ignore[attr-defined]

    holding = dataclasses.replace(form, points=tuple(var for var in map(Var.read, held) if var.shift <= 0))
    found, _ = _run(holding, f"The answer of {form.name}", gathering(answer), confirmed=True)
    if any(isinstance(atom, Applied) and atom.step is None for atom in found["answer"].atoms()):
        raise NotLinear("Its answer evaluates an operator; let it use only resolvents, or hold that point.")
    return found


def _step(scheme: Form, watch: Watch) -> Table:
    if any(var.shift > 0 for var in scheme.points):
        raise NotLinear("A name that ends in _next stands for a later point; call it something else.")
    held: dict[str, Vector] = {var: Vector.of(var) for var in scheme.points}
    if scheme.updates:
        new = shifted(scheme.updates.points, held)
        roots: _Roots = {}
    else:
        new, roots = _unstated_step(scheme)
    later = {Var.read(name).later(): point for name, point in new.items() if not Var.read(name).shift}
    return _table(scheme, scheme.points, new, roots, watched=watch(scheme, held | later))


def _unstated_step(scheme: Form) -> tuple[dict[str, Vector], _Roots]:
    """It has an inner solve; or it has no formula for all numbers, and may yet have one for its own."""
    if scheme.timed:
        raise NotLinear(scheme.opaque or "Its step depends on the time, and has an inner solve.")
    if scheme.rule and len(scheme.rule.implicit) > 1:
        raise NotLinear("Its step is implicit in several unknowns at once.")

    def after(symbols: Form, inputs: Inputs[P]) -> dict[str, P]:
        return shifted(advance(symbols, inputs), inputs.points)

    return _run(scheme, f"The step of {scheme.name}", after, confirmed=not scheme.rule)


def _run(form: Form, what: str, code: Code, confirmed: bool) -> tuple[dict[str, Vector], _Roots]:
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
    return results, roots


def _equation(flow: Form, watch: Watch) -> Table:
    """A flow's equations. Its first points are those that determine the others."""
    if flow.opaque:
        raise NotLinear(flow.opaque)
    equations = flow.residuals()
    state = []
    for highest in highest_derivatives(flow, equations):
        state += [Var(highest.name, order) for order in range(highest.order)]
    dx, dy, dz = (Var(name, 1) for name in SHADOW.points)
    is_shadow = flow.convention is SHADOW
    accelerated = {var.name for var in flow.points if var.order == 2}
    if is_shadow and accelerated & {*SHADOW.points} == {"z"} and dx in state:
        # z̈ stays whole, since ẋ and ẏ may jump where ż does not.
        whole = Substitution({dx.derivative(): Vector.of(dz.derivative()), dy.derivative(): Vector({})})
        equations = [*map(whole, equations), Vector.of(dz) - Vector.of(dx) - Vector.of(dy)]
        state[state.index(dx)] = dz
    if ANCHOR in flow.points:
        state.append(ANCHOR)
        equations.append(Vector.of(ANCHOR.derivative()))
    watched = watch(flow, {var: Vector.of(var) for var in state})
    others = {var for vector in [*equations, *watched.values()] for var in vector.variables()}
    others |= {var.derivative() for var in state}
    for var in [*others]:
        if var.name != "z" or not is_shadow:
            others |= {Var(var.name, order) for order in range(var.order)}
    points = tuple(dict.fromkeys([*state, *sorted(others, key=lambda var: (var.order, var.name))]))
    for name, var in itertools.product(flow.convention.maps, points):
        if var.name in ("u", "v"):  # V may hold their images, whether or not the equation does
            watched[name + var] = Vector.of(Applied(name, Vector.of(var), adjoint=var.name == "v"))
    velocities: dict[str, Vector] = {var: Vector.of(var.derivative()) for var in state}
    return _table(flow, points, velocities, equations=equations, watched=watched)


def _table(
    form: Form,
    points: tuple[Var, ...],
    results: Mapping[str, Vector],
    roots: Mapping[Var, tuple[Vector, Vector]] = {},
    equations: Sequence[Vector] = (),
    watched: Mapping[str, Vector] = {},
) -> Table:
    """Formulas as rows, with a name for each use of an operator. A linear map is taken term by term."""

    def by_terms(atom: Applied) -> Vector:
        if atom.operator not in form.convention.maps:
            return Vector.of(atom)
        if atom.step is not None:
            raise NotLinear(f"It takes a resolvent of the linear map {atom.operator}.")
        terms = atom.argument.terms.items()
        return Vector({dataclasses.replace(atom, argument=Vector.of(inner)): c for inner, c in terms})

    parameters = form.method.parameters.items()
    values = {name: Scalar.of(value) for name, value in parameters if is_number(value)}
    if form.indexed:
        values[TIME] = Scalar.named(COUNT) * values.get("h", Scalar.of(1))
    numbers = Substitution(values=values, use=by_terms)
    vectors = [*(equation for equation, _ in roots.values()), *results.values(), *equations]
    names: dict[Atom, Var] = {var: var for var in (*points, *roots)}
    for atom in (atom for vector in [*vectors, *watched.values()] for atom in numbers(vector).atoms()):
        if isinstance(atom, Applied) and atom not in names:
            names[atom] = _output_name(form, atom, names)

    def row(vector: Vector) -> np.ndarray:
        return np.array([_in_time(vector[atom], form) for atom in names], object)

    outputs: dict[Var, Use | Root] = {var: Root(*map(row, map(numbers, root))) for var, root in roots.items()}
    for atom, var in names.items():
        if isinstance(atom, Applied):
            step = rational.ZERO if atom.step is None else _in_time(atom.step, form)
            if atom.step is not None and not (step and ratios.is_weight(1 / step, form.indexed)):
                raise NotLinear("A resolvent's step is not positive.")
            if atom.adjoint and atom.operator not in form.convention.maps:
                raise NotLinear(f"It takes the adjoint of {atom.operator}, which need not be linear.")
            outputs[var] = Use(atom.operator, row(atom.argument), step, atom.adjoint)
    return Table(
        points,
        outputs,
        {Var.read(var): row(numbers(result)) for var, result in results.items()},
        [row(numbers(equation)) for equation in equations],
        {name: row(numbers(vector)) for name, vector in watched.items()},
    )


def _in_time(value: Scalar, form: Form) -> Exact:
    """A coefficient, once no parameter is left in it: a fraction, or a ratio of polynomials in t or k."""
    total: Exact = rational.ZERO
    for monomial, c in value.terms.items():
        term: Exact = c
        for factor, power in monomial:
            if power.denominator > 1 or not (isinstance(factor, Scalar) or factor in (TIME, COUNT)):
                raise NotLinear("A coefficient is not a ratio of polynomials in t or k.")
            term *= (_in_time(factor, form) if isinstance(factor, Scalar) else ratios.TIME) ** int(power)
        total += term
    if not ratios.is_finite(total, at_zero=form.indexed):
        when = "k ≥ 0; k starts at 0, so write 1/(k + 1)" if form.indexed else "t > 0"
        raise NotLinear(f"A coefficient may be infinite at some {when}.")
    return total


def _output_name(form: Form, atom: Applied, names: Mapping[Atom, Var]) -> Var:
    """p, q, … for a resolvent; b, b2, … for B; and Kp or Ktv for a linear map or its transpose."""
    taken = [*names.values()]
    if atom.operator in form.convention.maps:
        (inner,) = (names[term] for term in atom.argument.terms)
        image = Var(atom.operator + "t" * atom.adjoint + inner.name, inner.order)
        is_held = any(var.name == image.name for var in names if isinstance(var, Var))
        if not (inner.shift or is_held or image in taken):
            return image
    if atom.step is None:
        return _new_name(atom.operator[0].lower(), taken)
    return _new_name("pqrs", taken)


def _new_name(letters: str, taken: Sequence[Var]) -> Var:
    """One that no variable has, and that no derivative of it could be mistaken for."""
    names = itertools.chain(letters, (f"{letters[0]}{i}" for i in itertools.count(2)))
    return Var(next(name for name in names if not any(var.name.endswith(name) for var in taken)))
