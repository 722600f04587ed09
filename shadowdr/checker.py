"""Checks a saved certificate, with the standard library alone:  python checker.py proof.json

It prints the claim as it reads it from the numbers, and trusts neither shadowdr nor the file's "notes".
docs/certificates.md gives the format, and why these checks prove the claim.

x' is x one step later, or for a flow its derivative. Each vector is measured from its value at a solution.
A sum is a list of (weight, u, v), for weight·⟨u, v⟩. A function's gap f(p) − f(x̄) − ⟨T(x̄), p − x̄⟩ is at
least 0, so it stands as ⟨g, g⟩ for a vector g of its own.
"""

import itertools
import json
import re
import sys
from collections import defaultdict
from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple, TypedDict

Entries = dict[str, str]  # a vector, or a class, as the file has it
ZERO = Fraction(0)
ONE = Fraction(1)


class SavedSite(TypedDict):
    operator: str
    point: Entries
    value: Entries


class SavedUse(TypedDict, total=False):
    name: str
    operator: str
    at: Entries
    step: str


class SavedInequality(TypedDict):
    operator: str
    kind: str
    at: list[str]
    weight: str


class SavedClaim(TypedDict):
    main: str
    moving: list[str]
    growth: str
    decrease: str
    bound: str
    lam: str


class SavedV(TypedDict):
    w: list[str]
    P: list[list[str]]
    gaps: Entries


class SavedLines(TypedDict):
    known: list[SavedSite]
    uses: list[SavedUse]
    equations: list[Entries]
    at_rest: dict[str, Entries]


class ProofFile(TypedDict):
    shadowdr_certificate: int
    kind: str
    classes: dict[str, Entries]
    method: SavedLines
    claim: SavedClaim
    window: int
    V: SavedV
    sites: dict[str, SavedSite]
    falls_by: list[SavedInequality]
    bound_by: list[SavedInequality]


class Combination(dict[str, Fraction]):
    """A vector, as weights on named points. None is 0."""

    def __add__(self, other: "Combination") -> "Combination":
        return total([self, other])

    def __sub__(self, other: "Combination") -> "Combination":
        return self + -ONE * other

    def __rmul__(self, weight: Fraction) -> "Combination":
        return Combination({name: weight * c for name, c in self.items() if weight})

    def later(self, by: int = 1) -> "Combination":
        return Combination({name + "'" * by: c for name, c in self.items()})


Products = list[tuple[Fraction, Combination, Combination]]
NOTHING = Combination()


class GraphPoint(NamedTuple):
    """`value` ∈ operator(`point`)."""

    operator: str
    point: Combination
    value: Combination


def require(condition: bool, otherwise: str) -> None:
    if not condition:
        raise ValueError(otherwise)


def number(text: str) -> Fraction:
    plain = isinstance(text, str) and re.fullmatch(r"-?[0-9]+([./][0-9]+)?", text)  # it may be printed
    require(bool(plain), f'{text!a} is not a fraction in quotes, such as "1/3"')
    return Fraction(text)


def point(name: str) -> Combination:
    require(name.rstrip("'").isidentifier(), "a point has no proper name")
    return Combination({name: ONE})


def total(vectors: Iterable[Combination]) -> Combination:
    weights: dict[str, Fraction] = defaultdict(Fraction)
    for vector in vectors:
        for name, c in vector.items():
            weights[name] += c
    return Combination({name: c for name, c in weights.items() if c})


def vector(entries: Entries) -> Combination:
    return total(number(c) * point(name) for name, c in entries.items())


def graph_point(site: SavedSite) -> GraphPoint:
    return GraphPoint(site["operator"], vector(site["point"]), vector(site["value"]))


def squares(vectors: Iterable[Combination]) -> Products:
    return [(ONE, v, v) for v in vectors]


def times(weight: Fraction, terms: Products) -> Products:
    return [(weight * w, u, v) for w, u, v in terms]


class OperatorClass:
    """What is known of an operator.

    For each kind of inequality, `weights` has those on ‖Δx‖², ⟨Δx, ΔT⟩ and ‖ΔT‖² in a sum that is at least
    0. To the kinds in `ON_GAPS`, f(a) − f(b) − ⟨T(b), a − b⟩ must be added first.
    """

    ON_GAPS = ("convex", "smooth convex")

    def __init__(self, name: str, entries: Entries):
        self.is_zero = entries == dict(kind="zero")
        if self.is_zero:
            entries = dict(kind="monotone", lipschitz="0")
        self.is_convex = entries["kind"] == "convex"
        self.is_bounded = "lipschitz" in entries or "cocoercive" in entries
        self.mu = mu = number(entries.get("mu", "0"))
        self.is_affine = False  # whether it leaves no choice but ΔT = mu·Δx
        empty = f"{name} is in no class"
        require(entries["kind"] in ("monotone", "convex") and mu >= 0, empty)
        self.weights = {"monotone": (-mu, ONE, ZERO), "convex": (-mu / 2, ZERO, ZERO)}
        if "cocoercive" in entries:
            beta = number(entries["cocoercive"])
            require(beta > 0 and mu * beta <= 1, empty)
            self.is_affine = mu * beta == 1
            self.weights["cocoercive"] = (ZERO, ONE, -beta)
        if "lipschitz" in entries:
            L = number(entries["lipschitz"])
            require(mu <= L, empty)
            self.is_affine |= mu == L
            self.weights["Lipschitz"] = (L**2, ZERO, -ONE)
            if self.is_convex and mu < L:
                self.weights["cocoercive"] = (-mu * L / (mu + L), ONE, -1 / (mu + L))
                self.weights["smooth convex"] = (-mu * L / (2 * (L - mu)), mu / (L - mu), -1 / (2 * (L - mu)))


class KnownPoints:
    """All that the method's lines and the classes say about its points."""

    def __init__(self, data: ProofFile):
        lines = data["method"]
        self.is_flow = data["kind"] == "flow"
        self.classes = {name: OperatorClass(name, entries) for name, entries in data["classes"].items()}
        self.rest = {name: vector(entries) for name, entries in lines["at_rest"].items()}
        # At a solution the operators' values add up to 0, so all but the first are free.
        self.present = [name for name, members in self.classes.items() if not members.is_zero]
        first, *self.free = self.present
        self.values = dict.fromkeys(self.classes, NOTHING) | {name: point(name) for name in self.free}
        self.values[first] = -ONE * total(self.values.values())
        self.solved: dict[str, Combination] = {}
        self.sites: list[GraphPoint] = []
        known = [graph_point(site) for site in lines["known"]]
        for site in known:
            self.note(site)
        for k in range(1 if self.is_flow else data["window"] + 1):
            for equation in map(vector, lines["equations"]):
                require(not self.at_rest(equation), "the method does not rest at a solution")
                self.equate(equation.later(k))
            for use in lines["uses"]:
                self.use(use, k)
            for operator, at, value in known:
                kept = self.is_flow or self.has(GraphPoint(operator, at.later(k + 1), value.later(k + 1)))
                require(kept, "a step does not keep what is known at the start")

    def at_rest(self, v: Combination) -> Combination:
        """Its weights on x̄, and on the values there of the `free` operators. A derivative is 0."""
        return total(c * self.rest[n.rstrip("'")] for n, c in v.items() if not (self.is_flow and "'" in n))

    def reduced(self, v: Combination) -> Combination:
        """The same, in the points that the equations leave free."""
        return total(c * self.solved.get(name, Combination({name: ONE})) for name, c in v.items())

    def equate(self, zero: Combination) -> None:
        if zero := self.reduced(zero):
            name = next(iter(zero))
            self.solved[name] = point(name) - 1 / zero[name] * zero
            self.solved = {other: self.reduced(v) for other, v in self.solved.items()}

    def same(self, u: Combination, v: Combination) -> bool:
        return not self.reduced(u - v)

    def has(self, new: GraphPoint) -> bool:
        alike = (old for old in self.sites if old.operator == new.operator)
        return any(self.same(old.point, new.point) and self.same(old.value, new.value) for old in alike)

    def note(self, new: GraphPoint) -> None:
        rests = self.at_rest(new.point) == point("x") and self.at_rest(new.value) == self.values[new.operator]
        require(rests, f"at a solution, the method uses {new.operator} somewhere else")
        members = self.classes[new.operator]
        if members.is_affine:
            self.equate(new.value - members.mu * new.point)
        self.sites.append(new)

    def use(self, use: SavedUse, k: int) -> None:
        """An evaluation, or with a step a resolvent. At an old argument it gives the old output."""
        at = vector(use["at"]).later(k)
        output = point(use["name"]).later(k)
        step = number(use.get("step", "0"))
        new = GraphPoint(use["operator"], at, output)
        if "step" in use:
            require(step > 0, "a resolvent's step is not positive")
            new = GraphPoint(use["operator"], output, 1 / step * (at - output))
        for old in self.sites:
            if old.operator == new.operator and self.same(at, old.point + step * old.value):
                self.equate(new.value - old.value)
        self.note(new)

    def rank(self, terms: Products, what: str) -> int:
        """The rank of a sum, which must be positive semidefinite. By LDLᵀ."""
        M: dict[str, Combination] = defaultdict(Combination)
        for weight, *pair in terms:
            for u, v in itertools.permutations(map(self.reduced, pair)):
                for name, c in u.items():
                    M[name] += weight * c * v
        rank = 0
        while M:
            name, row = M.popitem()
            if row:
                require(row.get(name, 0) > 0, f"{what} is not a sum of squares")
                rank += 1
                for other in row.keys() - {name}:
                    M[other] -= row[other] / row[name] * row
        return rank

    def controls(self, terms: Products, vectors: Iterable[Combination], what: str) -> bool:
        """Whether the sum is at least a positive multiple of each vector's squared length."""
        return self.rank(terms, what) == self.rank(terms + squares(vectors), what)


class Argument:
    """A file's V, and the inequalities that it uses."""

    def __init__(self, data: ProofFile, known: KnownPoints):
        self.known = known
        self.w = [point(name) for name in data["V"]["w"]]
        self.sites = {name: graph_point(site) for name, site in data["sites"].items()}
        require("solution" not in self.sites, "a site has the name of the solution")
        require(
            all(map(known.has, self.sites.values())), "a site is not among the points that the method uses"
        )
        self.V: Products = []
        self.after: Products = []  # the next V, or V̇
        for u, row in zip(self.w, data["V"]["P"], strict=True):
            for v, c in zip(self.w, map(number, row), strict=True):
                self.V.append((c, u, v))
                if known.is_flow:
                    self.after += [(c, u.later(), v), (c, u, v.later())]
                else:
                    self.after.append((c, u.later(), v.later()))
        for name, weight in data["V"]["gaps"].items():
            self.V += times(number(weight), self.gap(name))
            self.after += times(number(weight), self.gap_after(self.sites[name]))

    def moved(self, v: Combination) -> Combination:
        require(all(point(name) in self.w for name in v), "it follows in time a point that is not in V")
        return v.later()

    def gap(self, name: str) -> Products:
        if name == "solution":
            return []
        operator = self.sites[name].operator
        require(self.known.classes[operator].is_convex, f"{operator} has no function")
        return squares([Combination({f"gap at {name}": ONE})])

    def gap_after(self, site: GraphPoint) -> Products:
        """The gap a step later, or its derivative."""
        then = self.moved(site.point)
        if self.known.is_flow:
            return [(ONE, site.value, then)]
        alike = (name for name, other in self.sites.items() if other.operator == site.operator)
        return self.gap(next(name for name in alike if self.known.same(self.sites[name].point, then)))

    def inequality(self, used: SavedInequality) -> Products:
        """A sum that is at least 0."""
        operator = used["operator"]
        at = used["at"]
        members = self.known.classes[operator]
        on_gaps = used["kind"] in members.ON_GAPS
        sites = self.sites | dict(solution=GraphPoint(operator, NOTHING, NOTHING))
        a = sites[at[0]]
        b = sites[at[-1]]
        require(
            number(used["weight"]) >= 0 and a.operator == b.operator == operator, "an inequality is misused"
        )
        known = used["kind"] in members.weights and (members.is_convex or not on_gaps)
        require(known, f"{operator} is not known to be {used['kind']!a}")
        dx = a.point - b.point
        dT = a.value - b.value
        if len(at) == 1:  # the limit of the inequality between a site now and the same a moment later
            require(self.known.is_flow and not on_gaps, "an inequality is misused")
            dx = self.moved(a.point)
            dT = self.moved(a.value)
        terms = [*zip(members.weights[used["kind"]], (dx, dx, dT), (dx, dT, dT), strict=True)]
        if on_gaps:
            terms += self.gap(at[0]) + times(-ONE, [*self.gap(at[-1]), (ONE, b.value, dx)])
        return times(number(used["weight"]), terms)

    def less(self, terms: Products, inequalities: list[SavedInequality]) -> Products:
        return terms + times(-ONE, [term for used in inequalities for term in self.inequality(used)])


def check(data: ProofFile) -> None:
    """Raise an error unless the file proves its claim."""
    require(data["shadowdr_certificate"] == 1, "it has a format that this checker does not know")
    require(data["kind"] in ("scheme", "flow") and set(data["classes"]) <= set("ABC"), "it makes no claim")
    require(data["window"] >= 0, "its window is negative")
    known = KnownPoints(data)
    argument = Argument(data, known)
    claim = data["claim"]
    growth = number(claim["growth"])
    decrease = number(claim["decrease"])
    bound = number(claim["bound"])
    lam = number(claim["lam"])
    signed = bound > 0 and min(decrease, lam) >= 0 and (known.is_flow or growth > 0)
    require(signed, "a constant has the wrong sign")

    main = point(claim["main"])
    is_answer = known.at_rest(main) == point("x") + lam * known.values["B"]
    require(main in argument.w and is_answer, "the main point is not x̄ + lam·B(x̄) at a solution")
    low = argument.less([*argument.V, (-bound, main, main)], data["bound_by"])
    require(known.controls(low, argument.w, "V, less its bound,"), "V does not bound its own points")

    moving = [point(name) for name in claim["moving"]]
    steps = [argument.moved(v) for v in moving]
    pace = 2 * growth
    if not known.is_flow:
        steps = [v.later() - v for v in moving]
        pace = growth**2
    fall = times(pace, argument.V) + times(-ONE, argument.after) + times(-decrease, squares(steps))
    slack = argument.less(fall, data["falls_by"])
    known.rank(slack, "the remainder")
    if has_no_rate(data):
        require(decrease > 0, "V can stall away from solutions")
        check_convergence(known, argument.w, slack)


def has_no_rate(data: ProofFile) -> bool:
    return number(data["claim"]["growth"]) == dict(scheme=1, flow=0)[data["kind"]]


def check_convergence(known: KnownPoints, w: list[Combination], slack: Products) -> None:
    """The remainder must force every point to rest, and the operators' values must stay bounded."""
    first = {site.operator: site for site in reversed(known.sites)}
    require(first.keys() >= set(known.present), "an operator is unused")
    limit = dict(x=known.sites[0].point) | {name: first[name].value for name in known.free}
    points = [*w, *(v for site in known.sites for v in (site.point, site.value))]
    astray = [v - total(c * limit[name] for name, c in known.at_rest(v).items()) for v in points]
    require(known.controls(slack, astray, "the remainder"), "V can stall away from solutions")
    tame = [site.value for name, site in first.items() if known.classes[name].is_bounded]
    bounded = slack + squares([*w, limit["x"], *tame])
    require(known.controls(bounded, limit.values(), "the remainder"), "the values may be unbounded")


def shown(name: str) -> str:
    """In ASCII, so that no two names look alike."""
    return name.encode("ascii", "backslashreplace").decode()


def written(entries: Entries) -> str:
    terms = (f"{c}·{shown(name)}".removeprefix("1·").replace("-1·", "-") for name, c in entries.items())
    return " + ".join(terms).replace("+ -", "- ") or "0"


def hypotheses(data: ProofFile) -> Iterable[str]:
    """The classes and the method's lines, from the numbers that `check` reads."""
    yield f"On a Hilbert space, let {' + '.join(data['classes'])} have a zero x̄, where"
    kinds = dict(
        zero="0", monotone="maximally monotone", convex="the subdifferential of a closed convex function"
    )
    for name, entries in data["classes"].items():
        constants = (
            f", {key} = {entries[key]}" for key in ("mu", "lipschitz", "cocoercive") if key in entries
        )
        yield f"  {name} is {kinds[entries['kind']]}{''.join(constants)}"
    yield "and any that is evaluated below is single-valued."
    if data["kind"] == "flow":
        smooth = shown(", ".join(data["V"]["w"]))
        yield f"For t ≥ 0, let {smooth} and V's function values be locally absolutely continuous."
        yield "With ' for d/dt, suppose that at almost every time"
        when = ""
    else:
        yield "With ' for the next step, suppose that at each"
        when = " (needed only at the start)"
    for site in data["method"]["known"]:
        yield f"  {written(site['value'])} ∈ {site['operator']}({written(site['point'])}){when}"
    for use in data["method"]["uses"]:
        operator = use["operator"]
        if "step" in use:
            operator = f"J_{{{use['step']}·{operator}}}"
        yield f"  {shown(use['name'])} = {operator}({written(use['at'])})"
    for equation in data["method"]["equations"]:
        yield f"  {written(equation)} = 0"


def conclusion(data: ProofFile) -> Iterable[str]:
    claim = data["claim"]
    growth = claim["growth"]
    distance = f"‖{shown(claim['main'])} - x̄‖"
    if number(claim["lam"]):
        distance = f"‖{shown(claim['main'])} - x̄ - {claim['lam']}·B(x̄)‖"
        yield "Write B(x̄) for B's part in a choice of the operators' values at x̄ that add up to 0."
    yield f"Then the file's V is at least {claim['bound']}·{distance}², and"
    moving = [shown(name) for name in claim["moving"]]
    converges = f"in finite dimensions {distance} tends to 0 for some solution x̄."
    if data["kind"] == "flow" and has_no_rate(data):
        steps = " + ".join(f"‖{name}'‖²" for name in moving)
        yield f"  V' + {claim['decrease']}·({steps}) ≤ 0.\nSo {converges}"
    elif data["kind"] == "flow":
        yield f"  V' ≤ 2·({growth})·V.\nSo {distance} is at most a constant times exp({growth}·t)."
    elif has_no_rate(data):
        steps = " + ".join(f"‖{name}' - {name}‖²" for name in moving)
        yield f"  V' + {claim['decrease']}·({steps}) ≤ V."
        yield "So each weak cluster point of the points that an operator is evaluated at, or that a resolvent"
        yield f"returns, is a solution, and {converges}"
    else:
        yield f"  V' ≤ ({growth})²·V.\nSo {distance} is at most a constant times ({growth})^k."


def verdict(text: str) -> tuple[bool, str]:
    """Whether this JSON is a proof; with its claim, or else with the reason."""
    try:
        data = json.loads(text)
        check(data)
        return True, "\n".join([*hypotheses(data), *conclusion(data), "The proof is valid."])
    except Exception as error:  # whatever cannot be checked is no proof
        if type(error) is ValueError:
            return False, f"This is no proof: {error}."
        return False, f"This is no proof: it is malformed ({error!r})."


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("Give one certificate, as in: python checker.py proof.json")
    with open(sys.argv[1], encoding="utf-8-sig") as file:
        valid, report = verdict(file.read())
    sys.stdout.buffer.write(f"{report}\n".encode())
    sys.exit(not valid)
