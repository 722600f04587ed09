"""Checks a saved certificate, with the standard library alone:  python checker.py proof.json

It prints the claim as it reads it from the numbers, and trusts neither shadowdr nor the file's "notes".
docs/certificates.md gives the format, and why these checks prove the claim.

x' is x one step later, or for a flow its derivative. Each vector is measured from its value at a solution.
A sum is a list of (weight, u, v), for weight·⟨u, v⟩. A function's gap f(p) − f(x̄) − ⟨T(x̄), p − x̄⟩ is at
least 0, so it stands as ⟨g, g⟩ for a vector g of its own. In a claim of decay, a weight may depend on t.
"""

import copy
import itertools
import json
import math
import re
import sys
from collections import defaultdict
from collections.abc import Iterable
from fractions import Fraction
from typing import Literal, NamedTuple, TypedDict, cast

Entries = dict[str, str]  # a vector, or a class, as the file has it
ZERO = Fraction(0)
ONE = Fraction(1)
FRACTION = r"-?[0-9]+(?:[./][0-9]+)?"
POLYNOMIAL = rf"\((?:{FRACTION}(?:\*t\^[0-9]{{1,2}})?(?: \+ (?!\))|(?=\))))+\)"
IN_TIME = rf"{POLYNOMIAL}(?:/{POLYNOMIAL})?"
MAPS = {"K": ("u", "Ku"), "K*": ("v", "Ktv")}  # what each takes and gives at a solution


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
    main: str | list[str]  # a list from version 2 on
    moving: list[str]
    growth: str
    decrease: str
    bound: str
    lam: str


class SavedDecay(TypedDict):
    quantity: str
    at: Entries
    lag: int
    power: int
    constant: str
    distance: Entries
    start: list[Entries]


class SavedSquare(TypedDict):
    weight: str
    of: Entries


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
    starts_by: list[SavedInequality]  # this and the next only in a claim of decay
    squares: dict[str, list[SavedSquare]]


class Polynomial(dict[int, Fraction]):
    """The coefficient of each power of t. None is 0."""

    def __add__(self, other: "Polynomial") -> "Polynomial":
        sums = {n: self.get(n, ZERO) + other.get(n, ZERO) for n in {*self, *other}}
        return Polynomial({n: c for n, c in sums.items() if c})

    def __mul__(self, other: "Polynomial") -> "Polynomial":
        sums: dict[int, Fraction] = defaultdict(Fraction)
        for (m, a), (n, b) in itertools.product(self.items(), other.items()):
            sums[m + n] += a * b
        return Polynomial({n: c for n, c in sums.items() if c})

    def divided(self, other: "Polynomial") -> tuple["Polynomial", "Polynomial"]:
        """The quotient and the remainder."""
        quotient = Polynomial()
        rest = self
        while rest and (n := max(rest) - max(other)) >= 0:
            quotient[n] = rest[max(rest)] / other[max(other)]
            rest += Polynomial({n: -quotient[n]}) * other
        return quotient, rest

    def is_positive(self) -> bool:
        """For all t > 0: so it is if some product with a power of 1 + t has only positive coefficients."""
        if not self or self[max(self)] < 0:
            return False
        products = itertools.accumulate([Polynomial({0: ONE, 1: ONE})] * 64, Polynomial.__mul__, initial=self)
        return any(min(product.values()) > 0 for product in products)


class Quotient:
    """A ratio of polynomials that is not constant. It may stand wherever a weight is a `Fraction`."""

    def __init__(self, top: Polynomial, bottom: Polynomial):
        self.top = top
        self.bottom = bottom

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Quotient) and vars(self) == vars(other)

    def __add__(self, other: Fraction) -> Fraction:
        top, bottom = polynomials(other)
        if not top:
            return cast(Fraction, self)
        if bottom == self.bottom:
            return quotient(self.top + top, bottom)
        return quotient(self.top * bottom + top * self.bottom, self.bottom * bottom)

    def __mul__(self, other: Fraction) -> Fraction:
        if isinstance(other, Combination):
            return NotImplemented
        if other and not isinstance(other, Quotient):
            return cast(Fraction, Quotient(self.top * Polynomial({0: Fraction(other)}), self.bottom))
        top, bottom = polynomials(other)
        return quotient(self.top * top, self.bottom * bottom)

    def __rtruediv__(self, other: Fraction) -> Fraction:
        return quotient(self.bottom, self.top) * other

    def __neg__(self) -> Fraction:
        return self * -ONE

    __radd__ = __add__
    __rmul__ = __mul__


def polynomials(c: Fraction | Quotient) -> tuple[Polynomial, Polynomial]:
    if isinstance(c, Quotient):
        return c.top, c.bottom
    return Polynomial({0: Fraction(c)} if c else {}), Polynomial({0: ONE})


def quotient(top: Polynomial, bottom: Polynomial) -> Fraction:
    """In lowest terms, by Euclid's algorithm, and with 1 as the bottom's highest coefficient."""
    divisor = bottom
    rest = top
    while rest:
        divisor, rest = rest, divisor.divided(rest)[1]
    divisor *= Polynomial({0: bottom[max(bottom)] / divisor[max(divisor)]})
    top = top.divided(divisor)[0]
    bottom = bottom.divided(divisor)[0]
    if max([*top, *bottom]) == 0:
        return top.get(0, ZERO)
    return cast(Fraction, Quotient(top, bottom))


T = quotient(Polynomial({1: ONE}), Polynomial({0: ONE}))


def at_time(c: Fraction, time: Fraction) -> Fraction:
    """At 0, it raises an error if that is a pole. At T + 1, it is the weight a step later."""
    top, bottom = (sum((a * math.prod([time] * n) for n, a in p.items()), ZERO) for p in polynomials(c))
    return top * (ONE / bottom)


def slope(c: Fraction) -> Fraction:
    top, bottom = polynomials(c)
    d_top, d_bottom = (Polynomial({n - 1: n * a for n, a in p.items() if n}) for p in (top, bottom))
    return quotient(d_top * bottom + top * d_bottom * Polynomial({0: -ONE}), bottom * bottom)


def is_positive(c: Fraction) -> bool:
    """For all t > 0."""
    return all(p.is_positive() for p in polynomials(c))


class Combination(dict[str, Fraction]):
    """A vector, as weights on named points. None is 0."""

    def __add__(self, other: "Combination") -> "Combination":
        return total([self, other])

    def __sub__(self, other: "Combination") -> "Combination":
        return self + -ONE * other

    def __rmul__(self, weight: Fraction) -> "Combination":
        return Combination({name: weight * c for name, c in self.items() if weight})

    def later(self, by: int = 1) -> "Combination":
        return Combination({name + "'" * by: at_time(c, T + by) for name, c in self.items()})

    def derivative(self) -> "Combination":
        moving = Combination({name + "'": c for name, c in self.items()})
        return moving + Combination({name: slope(c) for name, c in self.items()})

    def at_start(self) -> "Combination":
        return total([Combination({name: at_time(c, ZERO) for name, c in self.items()})])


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
    plain = isinstance(text, str) and re.fullmatch(FRACTION, text)  # it may be printed
    require(bool(plain), f'{text!a} is not a fraction in quotes, such as "1/3"')
    return Fraction(text)


def coefficient(text: str) -> Fraction:
    """A number, or a ratio of polynomials in t with no pole at a positive time."""
    if not (isinstance(text, str) and re.fullmatch(IN_TIME, text)):
        return number(text)
    sides = []
    for side in [*text[1:-1].split(")/("), "1"]:
        terms = (term.partition("*t^") for term in side.split(" + "))
        sides.append(sum((Polynomial({int(n or 0): number(c)}) for c, _, n in terms), Polynomial()))
    require(sides[1].is_positive(), "a weight may be infinite")
    return quotient(*sides[:2])


def non_negative(text: str) -> Fraction:
    weight = coefficient(text)
    require(not weight or is_positive(weight), "a weight may be negative")
    return weight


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
    return total(coefficient(c) * point(name) for name, c in entries.items())


def is_constant(v: Combination) -> bool:
    return all(isinstance(c, Fraction) for c in v.values())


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


def norm_of(entries: Entries) -> Fraction:
    require(entries == dict(kind="bounded", norm=entries["norm"]), "K is in no class")
    require(number(entries["norm"]) >= 0, "K is in no class")
    return number(entries["norm"])


class KnownPoints:
    """All that the method's lines and the classes say about its points."""

    def __init__(self, data: ProofFile):
        lines = data["method"]
        self.is_flow = data["kind"] == "flow"
        classes = dict(data["classes"])
        self.norm = norm_of(classes.pop("K")) if "K" in classes else None
        self.classes = {name: OperatorClass(name, entries) for name, entries in classes.items()}
        self.rest = {name: vector(entries) for name, entries in lines["at_rest"].items()}
        require(all(map(is_constant, self.rest.values())), "a point does not rest")
        self.present = [name for name, members in self.classes.items() if not members.is_zero]
        self.solution = self.at_a_zero() if self.norm is None else self.at_a_saddle()
        self.continuous: list[tuple[Combination, Combination]] = []  # arguments, and outputs that they bound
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
            self.follow_linearity()
            for operator, at, value in known:
                kept = self.is_flow or self.has(GraphPoint(operator, at.later(k + 1), value.later(k + 1)))
                require(kept, "a step does not keep what is known at the start")

    def at_a_zero(self) -> dict[str, GraphPoint]:
        """Each operator at a solution. The values add up to 0, so all but the first are free."""
        first, *free = self.present
        values = dict.fromkeys(self.classes, NOTHING) | {name: point(name) for name in free}
        values[first] = -ONE * total(values.values())
        return {name: GraphPoint(name, point("x"), value) for name, value in values.items()}

    def at_a_saddle(self) -> dict[str, GraphPoint]:
        """The same, where 0 ∈ g(u) + C(u) + K*v and Ku ∈ f_star(v)."""
        require({"g", "f_star"} <= set(self.present), "g or f_star is missing")
        smooth = point("C") if "C" in self.present else NOTHING
        return dict(
            g=GraphPoint("g", point("u"), -ONE * (point("Ktv") + smooth)),
            f_star=GraphPoint("f_star", point("v"), point("Ku")),
            C=GraphPoint("C", point("u"), smooth),
        )

    def at_rest(self, v: Combination) -> Combination:
        """Its weights on the solution, and on the operators' free values there. A derivative is 0."""
        return total(c * self.rest[n.rstrip("'")] for n, c in v.items() if not (self.is_flow and "'" in n))

    def reduced(self, v: Combination) -> Combination:
        """The same, in the points that the equations leave free."""
        return total(c * self.solved.get(name, Combination({name: ONE})) for name, c in v.items())

    def equate(self, zero: Combination) -> None:
        if zero := self.reduced(zero):
            name = next(filter(lambda name: self.may_divide(zero[name]), zero), "")
            require(bool(name), "an equation may say nothing at some step")
            self.solved[name] = point(name) - 1 / zero[name] * zero
            self.solved = {other: self.reduced(v) for other, v in self.solved.items()}

    def may_divide(self, c: Fraction) -> bool:
        """Whether it is 0 at no time that counts. A flow's lines need not hold at t = 0."""
        return (is_positive(c) or is_positive(-c)) and (self.is_flow or bool(at_time(c, ZERO)))

    def at_start(self, equations: list[Combination]) -> "KnownPoints":
        """What is known at time 0, where a flow's lines say nothing."""
        first = copy.copy(self)
        first.solved = {name: v.at_start() for name, v in self.solved.items() if not self.is_flow}
        for equation in equations:
            first.equate(equation)
        return first

    def same(self, u: Combination, v: Combination) -> bool:
        return not self.reduced(u - v)

    def has(self, new: GraphPoint) -> bool:
        if new.operator in MAPS:
            return self.image(new.operator, new.point) == self.reduced(new.value)
        alike = (old for old in self.sites if old.operator == new.operator)
        return any(self.same(old.point, new.point) and self.same(old.value, new.value) for old in alike)

    def image(self, operator: str, v: Combination) -> Combination | None:
        """What a linear map makes of a vector, if that is a sum of points at which it is known."""
        pairs = [(site.point, site.value) for site in self.sites if site.operator == operator]
        pairs = [(self.reduced(at), self.reduced(value)) for at, value in [*pairs, (v, NOTHING)]]
        while len(pairs) > 1:
            (at, value), *pairs = pairs
            if name := next(iter(at), None):
                shares = [other.get(name, ZERO) / at[name] for other, _ in pairs]
                pairs = [(a - c * at, b - c * value) for (a, b), c in zip(pairs, shares, strict=True)]
        left, minus_image = pairs[0]
        return None if left else -ONE * minus_image

    def follow_linearity(self) -> None:
        """Where a linear map's argument is a sum of its earlier ones, so is its output."""
        sites = self.sites
        solved = None
        while solved != len(self.solved):
            solved = len(self.solved)
            for i, site in enumerate(sites):
                self.sites = sites[:i]
                if site.operator in MAPS and (image := self.image(site.operator, site.point)) is not None:
                    self.equate(site.value - image)
        self.sites = sites

    def note(self, new: GraphPoint) -> None:
        at = self.at_rest(new.point)
        if new.operator in MAPS:
            require(self.norm is not None, "K is in no class")
            takes, gives = MAPS[new.operator]
            share = at.get(takes, ZERO)
            rest = GraphPoint(new.operator, share * point(takes), share * point(gives))
            is_bounded = True
        else:
            members = self.classes[new.operator]
            rest = self.solution[new.operator]
            is_bounded = members.is_bounded
            if members.is_affine:
                self.equate(new.value - members.mu * new.point)
        rests = at == rest.point and self.at_rest(new.value) == rest.value
        require(rests, f"at a solution, the method uses {new.operator} somewhere else")
        if is_bounded:
            self.continuous.append((new.point, new.value))
        self.sites.append(new)

    def use(self, use: SavedUse, k: int) -> None:
        """An evaluation, or with a step a resolvent. At an old argument it gives the old output."""
        at = vector(use["at"]).later(k)
        output = point(use["name"]).later(k)
        step = at_time(coefficient(use.get("step", "0")), T + k)
        new = GraphPoint(use["operator"], at, output)
        if "step" in use:
            require(
                is_positive(step) and self.may_divide(step) and use["operator"] not in MAPS,
                "a resolvent's step is not positive",
            )
            self.continuous.append((at, output))
            new = GraphPoint(use["operator"], output, 1 / step * (at - output))
        for old in self.sites:
            if old.operator == new.operator and self.same(at, old.point + step * old.value):
                self.equate(new.value - old.value)
        self.note(new)

    def matrix(self, terms: Products) -> dict[str, Combination]:
        """Twice the symmetric matrix of a sum, by rows."""
        M: dict[str, Combination] = defaultdict(Combination)
        for weight, *pair in terms:
            for u, v in itertools.permutations(map(self.reduced, pair)):
                for name, c in u.items():
                    M[name] += weight * c * v
        return M

    def rank(self, terms: Products, what: str) -> int:
        """The rank of a sum, which must be positive semidefinite. By LDLᵀ."""
        M = self.matrix(terms)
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
            for v, c in zip(self.w, map(coefficient, row), strict=True):
                self.V.append((c, u, v))
                if known.is_flow:
                    self.after += [(c, u.later(), v), (c, u, v.later()), (slope(c), u, v)]
                else:
                    self.after.append((at_time(c, T + 1), u.later(), v.later()))
        for name, text in data["V"]["gaps"].items():
            c = coefficient(text)
            self.V += times(c, self.gap(name))
            if known.is_flow:
                self.after += times(c, self.gap_after(self.sites[name])) + times(slope(c), self.gap(name))
            else:
                self.after += times(at_time(c, T + 1), self.gap_after(self.sites[name]))

    def moved(self, v: Combination) -> Combination:
        require(all(point(name) in self.w for name in v), "it follows in time a point that is not in V")
        return v.derivative() if self.known.is_flow else v.later()

    def objective(self, x: Combination) -> Products:
        """The functions' sum at x, less its least value: the sum of their gaps, whose slopes add up to 0."""
        require(self.known.at_rest(x) == point("x"), "the objective is taken at no solution")
        terms = []
        for operator in self.known.present:
            members = self.known.classes[operator]
            require(members.is_convex, f"{operator} has no function")
            own = (name for name, site in self.sites.items() if site.operator == operator)
            if members.is_affine:
                terms.append((members.mu / 2, x, x))
            else:
                terms += self.gap(next(name for name in own if self.known.same(self.sites[name].point, x)))
        return terms

    def gap(self, name: str) -> Products:
        if name == "solution":
            return []
        operator = self.sites[name].operator
        require(
            operator not in MAPS and self.known.classes[operator].is_convex, f"{operator} has no function"
        )
        return squares([Combination({f"gap at {name}": ONE})])

    def gap_after(self, site: GraphPoint) -> Products:
        """The gap a step later, or its derivative."""
        then = self.moved(site.point)
        if self.known.is_flow:
            require(is_constant(site.point), "a gap may be infinite at t = 0")
            return [(ONE, site.value, then)]
        alike = (name for name, other in self.sites.items() if other.operator == site.operator)
        return self.gap(next(name for name in alike if self.known.same(self.sites[name].point, then)))

    def inequality(self, used: SavedInequality) -> Products:
        """A sum that is at least 0."""
        operator = used["operator"]
        at = used["at"]
        if operator == "K":
            return self.of_the_map(used)
        members = self.known.classes[operator]
        on_gaps = used["kind"] in members.ON_GAPS
        sites = self.sites | dict(solution=GraphPoint(operator, NOTHING, NOTHING))
        a = sites[at[0]]
        b = sites[at[-1]]
        require(a.operator == b.operator == operator, "an inequality is misused")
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
        return times(non_negative(used["weight"]), terms)

    def of_the_map(self, used: SavedInequality) -> Products:
        """A bound on the length of an image, or the equation that makes K* the adjoint of K."""
        weight = number(used["weight"])
        sites = [self.sites[name] for name in used["at"]]
        a = sites[0]
        b = sites[-1]
        if used["kind"] == "adjoint" and {a.operator, b.operator} == MAPS.keys():
            return [(weight, a.value, b.point), (-weight, a.point, b.value)]
        fits = used["kind"] == "norm" and len(sites) == 1 and a.operator in MAPS and weight >= 0
        require(fits, "an inequality is misused")
        assert self.known.norm is not None
        return [(weight * self.known.norm**2, a.point, a.point), (-weight, a.value, a.value)]

    def less(self, terms: Products, inequalities: list[SavedInequality]) -> Products:
        return terms + times(-ONE, [term for used in inequalities for term in self.inequality(used)])


def check(data: ProofFile) -> None:
    """Raise an error unless the file proves its claim."""
    version = data["shadowdr_certificate"]
    require(version in (1, 2), "it has a format that this checker does not know")
    names = "[ABC]" if version == 1 else "g|f_star|K|C" if "K" in data["classes"] else "A[0-9]*|B|C"
    is_posed = all(re.fullmatch(names, name) for name in data["classes"])
    require(data["kind"] in ("scheme", "flow") and is_posed, "it makes no claim")
    require(data["window"] >= 0, "its window is negative")
    in_time = re.findall(f'"({IN_TIME})"', json.dumps(data | dict(notes="")))
    require(is_decay(data) or not in_time, "a number depends on the time")
    for text in in_time if data["kind"] == "scheme" else ():
        require(0 in polynomials(coefficient(text))[1], "a weight is infinite at the first step")
    known = KnownPoints(data)
    argument = Argument(data, known)
    if is_decay(data):
        check_decay(data, argument)
    else:
        check_fall(data, argument)


def is_decay(data: ProofFile) -> bool:
    return data["shadowdr_certificate"] > 1 and "quantity" in data["claim"]


def check_decay(data: ProofFile, argument: Argument) -> None:
    """V never rises, bounds the quantity times a power of the time, and starts under constant·d²."""
    known = argument.known
    claim = cast(SavedDecay, data["claim"])
    lags = (0,) if known.is_flow else (0, 1)
    is_claim = claim["quantity"] in ("objective_gap", "squared_residual") and known.norm is None
    require(is_claim and claim["power"] in (1, 2) and claim["lag"] in lags, "it makes no claim")
    at = vector(claim["at"])
    distance = vector(claim["distance"])
    start = [*map(vector, claim["start"])]
    require(all(map(is_constant, [distance, *start])), "its start depends on the time")
    if known.is_flow:  # only V's points are known to be continuous, up to t = 0
        require(is_constant(at) and not data["starts_by"], "it needs more than V's points at t = 0")
        for v in (at, distance, *start):
            argument.moved(v)
    if claim["quantity"] == "objective_gap":
        quantity = argument.objective(at)
    else:
        quantity = squares([at])

    def remainder(terms: Products, by: Literal["falls_by", "bound_by", "starts_by"]) -> Products:
        left = [(-non_negative(s["weight"]), vector(s["of"]), vector(s["of"])) for s in data["squares"][by]]
        return argument.less(terms, data[by]) + left

    growth = math.prod([T + claim["lag"]] * claim["power"], start=ONE)
    before = [] if known.is_flow else argument.V
    falls = remainder(before + times(-ONE, argument.after), "falls_by")
    require(not any(known.matrix(falls).values()), "V's fall is not its inequalities and squares")
    bounds = remainder(argument.V + times(-growth, quantity), "bound_by")
    require(not any(known.matrix(bounds).values()), "V does not bound the quantity")
    starts = remainder(
        [(number(claim["constant"]), distance, distance), *times(-ONE, argument.V)], "starts_by"
    )
    starts = [(at_time(weight, ZERO), u.at_start(), v.at_start()) for weight, u, v in starts]
    require(not any(known.at_start(start).matrix(starts).values()), "V may start above the constant")


def check_fall(data: ProofFile, argument: Argument) -> None:
    """V bounds its points, and falls at a rate, or else by enough to give convergence."""
    known = argument.known
    claim = data["claim"]
    growth = number(claim["growth"])
    decrease = number(claim["decrease"])
    bound = number(claim["bound"])
    require(bound > 0 and decrease >= 0 and (known.is_flow or growth > 0), "a constant has the wrong sign")

    mains = [point(name) for name in main_points(data)]
    require(bool(mains) and all(main in argument.w for main in mains), "a main point is not in V")
    bounded = [*argument.w]
    if data["shadowdr_certificate"] == 1:  # by monotonicity, x + lam·B(x) bounds x
        lam = number(claim["lam"])
        require(lam >= 0, "a constant has the wrong sign")
        is_answer = known.at_rest(mains[0]) == point("x") + lam * known.solution["B"].value
        require(is_answer, "the main point is not x̄ + lam·B(x̄) at a solution")
        bounded += [site.point for site in known.sites[:1]]
    low = argument.less(argument.V + times(-bound, squares(mains)), data["bound_by"])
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
        check_convergence(known, bounded, slack)


def main_points(data: ProofFile) -> list[str]:
    main = data["claim"]["main"]
    require(isinstance(main, str) == (data["shadowdr_certificate"] == 1), "its claim is of another version")
    return [main] if isinstance(main, str) else main


def has_no_rate(data: ProofFile) -> bool:
    return number(data["claim"]["growth"]) == dict(scheme=1, flow=0)[data["kind"]]


def check_convergence(known: KnownPoints, w: list[Combination], slack: Products) -> None:
    """The remainder must force every point to rest, and the operators' values must stay bounded with w."""
    first = {site.operator: site for site in reversed(known.sites) if known.at_rest(site.point)}
    require(
        first.keys() >= {*known.present, *(MAPS if known.norm is not None else ())}, "an operator is unused"
    )
    if known.norm is None:
        limit = dict(x=known.sites[0].point) | {name: first[name].value for name in known.present[1:]}
    else:
        limit = {name: first[name].value for name in known.present if name == "C"}
        for name, (takes, gives) in MAPS.items():
            share = 1 / known.at_rest(first[name].point)[takes]
            limit |= {takes: share * first[name].point, gives: share * first[name].value}
    points = [*w, *(v for site in known.sites for v in (site.point, site.value))]
    astray = [v - total(c * limit[name] for name, c in known.at_rest(v).items()) for v in points]
    require(known.controls(slack, astray, "the remainder"), "V can stall away from solutions")
    bounded = slack + squares(w)
    for at, output in known.continuous:
        if known.controls(bounded, limit.values(), "the remainder"):
            return
        if known.controls(bounded, [at], "the remainder"):
            bounded += squares([output])
    require(known.controls(bounded, limit.values(), "the remainder"), "the values may be unbounded")


def shown(name: str) -> str:
    """In ASCII, so that no two names look alike."""
    return name.encode("ascii", "backslashreplace").decode()


def written(entries: Entries) -> str:
    terms = (f"{c}·{shown(name)}".removeprefix("1·").replace("-1·", "-") for name, c in entries.items())
    return " + ".join(terms).replace("+ -", "- ") or "0"


def hypotheses(data: ProofFile) -> Iterable[str]:
    """The classes and the method's lines, from the numbers that `check` reads."""
    if "K" in data["classes"]:
        smooth = " + C(ū)" * ("C" in data["classes"])
        yield f"On two Hilbert spaces, let 0 ∈ g(ū){smooth} + K*(v̄) and K(ū) ∈ f_star(v̄), where"
    else:
        yield f"On a Hilbert space, let {' + '.join(data['classes'])} have a zero x̄, where"
    kinds = dict(
        zero="0",
        monotone="maximally monotone",
        convex="the subdifferential of a closed convex function",
        bounded="linear, with the adjoint K*",
    )
    for name, entries in data["classes"].items():
        constants = (
            f", {key} = {entries[key]}" for key in ("mu", "lipschitz", "cocoercive") if key in entries
        )
        bound = f", and of norm at most {entries['norm']}" if name == "K" else "".join(constants)
        yield f"  {name} is {kinds[entries['kind']]}{bound}"
    yield "and any that is evaluated below is single-valued."
    if data["kind"] == "flow":
        smooth = shown(", ".join(data["V"]["w"]))
        yield f"For t ≥ 0, let {smooth} and the functions' values be locally absolutely continuous."
        yield "With ' for d/dt, suppose that at almost every time"
        when = ""
    else:
        counted = ", and t = 0, 1, … for its number" * is_decay(data)
        yield f"With ' for the next step{counted}, suppose that at each"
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


def from_rest(data: ProofFile, entries: Entries) -> str:
    """A vector, less where it rests."""
    bars = dict(x="x̄", u="ū", v="v̄", Ku="K(ū)", Ktv="K*(v̄)")
    at = "ū" if "K" in data["classes"] else "x̄"
    rest = {name: vector(row) for name, row in data["method"]["at_rest"].items()}
    moves = [name for name in entries if "'" not in name or data["kind"] == "scheme"]
    text = written(entries)
    for coordinate, c in total(coefficient(entries[name]) * rest[name.rstrip("'")] for name in moves).items():
        is_known = coordinate in bars or coordinate in data["classes"]
        require(is_known and isinstance(c, Fraction), "a point rests at no solution")
        text += f" + {-c}·{bars.get(coordinate, f'{coordinate}({at})')}"
    return text.replace("+ -", "- ").replace(" 1·", " ")


def explained(distance: str) -> Iterable[str]:
    if "(x̄)" in distance or "C(ū)" in distance:
        yield "Below, T(·) stands for T's part in a choice of the operators' values that solves the problem."


def decay_conclusion(data: ProofFile) -> Iterable[str]:
    claim = cast(SavedDecay, data["claim"])
    for equation in claim["start"]:
        yield f"  {from_rest(data, equation)} = 0 (needed only at t = 0)"
    distance = from_rest(data, claim["distance"])
    yield from explained(distance)
    quantity = f"‖{from_rest(data, claim['at'])}‖²"
    if claim["quantity"] == "objective_gap":
        quantity = f"the sum of the functions at {written(claim['at'])}, less its least value,"
    time = "(t + 1)" if claim["lag"] else "t"
    yield f"Let d be ‖{distance}‖ at t = 0. Then whenever {time} > 0,"
    yield f"  {quantity} is at most {claim['constant']}·d²/{time}{'²' * (claim['power'] == 2)}."


def conclusion(data: ProofFile) -> Iterable[str]:
    claim = data["claim"]
    growth = claim["growth"]
    parts = [from_rest(data, {name: "1"}) for name in main_points(data)]
    distance = f"‖{parts[0]}‖" if len(parts) == 1 else f"‖({', '.join(parts)})‖"
    yield from explained(distance)
    yield f"Then the file's V is at least {claim['bound']}·{distance}², and"
    moving = [shown(name) for name in claim["moving"]]
    converges = f"in finite dimensions {distance} tends to 0 for some solution."
    if data["kind"] == "flow" and has_no_rate(data):
        steps = " + ".join(f"‖{name}'‖²" for name in moving)
        yield f"  V' + {claim['decrease']}·({steps}) ≤ 0.\nSo {converges}"
    elif data["kind"] == "flow":
        yield f"  V' ≤ 2·({growth})·V.\nSo {distance} is at most a constant times exp({growth}·t)."
    elif has_no_rate(data):
        steps = " + ".join(f"‖{name}' - {name}‖²" for name in moving)
        yield f"  V' + {claim['decrease']}·({steps}) ≤ V."
        points = "the points that an operator is evaluated at, or that a resolvent\nreturns,"
        if "K" in data["classes"]:
            points = "the pairs of points at which g and f_star are used\n"
        yield f"So each weak cluster point of {points} is a solution, and {converges}".replace("\n ", "\n")
    else:
        yield f"  V' ≤ ({growth})²·V.\nSo {distance} is at most a constant times ({growth})^k."


def without_duplicates(pairs: list[tuple[str, Entries]]) -> dict[str, Entries]:
    """A reader would see the first of two entries, and the check would use the last."""
    require(len(dict(pairs)) == len(pairs), "a key occurs twice")
    return dict(pairs)


def verdict(text: str) -> tuple[bool, str]:
    """Whether this JSON is a proof; with its claim, or else with the reason."""
    try:
        data = json.loads(text, object_pairs_hook=without_duplicates)
        check(data)
        unread = "The file's notes are not checked: only the claim above is."
        follows = decay_conclusion(data) if is_decay(data) else conclusion(data)
        return True, "\n".join([*hypotheses(data), *follows, unread, "The proof is valid."])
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
