"""A method at a solution, where it must stand still."""

from collections.abc import Mapping, Sequence
from fractions import Fraction

import numpy as np

from discretizations.certificates import rational, ratios
from discretizations.certificates.classes import Region
from discretizations.certificates.tables import Root, Site, Table

Rests = Sequence[tuple[np.ndarray, np.ndarray]]  # rows of a table, each with its value at a solution
_ROUND_OFF = 2.0**-49  # of a sum, relative to its terms: a few roundings of floats
_RESTLESS = "a solution is not always a point of rest for it"
_OR_UNMAPPED = ", or it applies K or K* to a vector such as C(u) or K*v, which proofs do not cover"


class NotStationary(Exception):
    """The method does not rest at solutions, so no V can prove that it finds them."""


class Solution:
    """A zero of the sum of the operators that are `present`; the others are 0.

    A vector there is a row of weights on the `coordinates`: x̄, and the value of each operator but the first,
    since the values add up to 0. `point` is x̄, and `sites` has each operator's point and value.

    On a saddle the coordinates are ū, v̄, Kū, K*v̄ and any C(ū). `points` are those that a run starts from.
    """

    def __init__(self, regions: Mapping[str, Region], present: Sequence[str]):
        self.regions = {name: region for name, region in regions.items() if not region.is_map}
        self.coordinates = ["x", *present[1:]]
        if "K" in regions:
            self.coordinates = ["u", "v", "Ku", "Ktv", *(name for name in present if name == "C")]
        self.point, *others = rational.identity(len(self.coordinates))
        self.zero = 0 * self.point
        self._images = rational.zeros(len(self.point), len(self.point))  # of the coordinates, under K or K*
        if "K" in regions:
            v, Ku, Ktv, *rest = others
            smooth = sum(rest, self.zero)
            self._images[:2] = Ku, Ktv
            self.points = [self.point, v]
            sites = [
                Site("g", self.point, -Ktv - smooth),
                Site("f_star", v, Ku),
                Site("C", self.point, smooth),
            ]
        else:
            self.points = [self.point, self.point]
            values = dict(zip(present, [-sum(others, self.zero), *others], strict=True))
            sites = [Site(name, self.point, values.get(name, self.zero)) for name in regions]
        self.sites = {site.operator: site for site in sites}

    def differences(self) -> np.ndarray:
        """As columns, the ways in which the coordinates can differ between two solutions."""
        fixed = [self.sites[name].point for name, region in self.regions.items() if region.mu]
        fixed += [point @ self._images for point in fixed]
        for name, region in self.regions.items():
            _, point, value = self.sites[name]
            unique = any((point == other).all() for other in fixed)
            may_turn = region.radius and not (unique or region.cocoercive or region.symmetric)
            if region.is_bounded and not may_turn:
                fixed.append(value)
        return rational.null_space(rational.stacked(fixed, len(self.point)))[0]

    def resting(self, step: Table, known: Sequence[Site], given: Rests) -> np.ndarray:
        """A row for each column of `step`, where it stands still and has the `given` vectors."""
        columns = step.columns
        conditions = [*given]
        images = []
        for site in [*known, *step.sites]:
            if site.operator in self.regions:
                conditions.append((site.point, self.sites[site.operator].point))
                conditions.append((site.value, self.sites[site.operator].value))
            else:
                images.append(site)
        still = [result - columns[var] for var, result in step.results.items()]
        if step.is_flow:
            still = [row for var, row in columns.items() if var.order]
        conditions += [(row, self.zero) for row in step.zeros + still]
        found = rational.zeros(len(columns), len(self.point))
        for i, image in enumerate(self._images):  # ū and v̄ come first, and tell where their images rest
            wanted = [(row, target[i]) for row, target in conditions]
            wanted += [(site.value, site.point @ found @ self._images[:, i]) for site in images]
            wanted += [(site.point, rational.ZERO) for site in images if not image.any()]
            rows, targets = map(np.array, zip(*wanted, strict=True))
            weights = rational.weights_for(targets[None], rows.T)
            if weights is None or ratios.varies(weights[0]):
                raise NotStationary(_RESTLESS + _OR_UNMAPPED * bool(images))
            found[:, i] = weights[0]
        return found

    def _followed(self, table: Table, points: Sequence[np.ndarray]) -> np.ndarray:
        """A row for each column, if the points are these and each use lands on the solution."""
        rows = np.array([*points, *(self.zero for _ in table.outputs)])
        for i, output in enumerate(table.outputs.values(), len(points)):
            if isinstance(output, Root):
                rows[i] = output.guess @ rows
            elif output.operator not in self.regions:
                rows[i] = output.argument @ rows @ self._images
            else:
                rows[i] = output.output(self.sites[output.operator])
        return rows

    def mended(self, start: Table, step: Table) -> tuple[Table, Fraction]:
        """The step, so that it stays at a start on the solution; and the most that a coefficient had to move.

        In floats, 1 − 0.9 and 0.9 do not add up to 1. A row that misses by more than that is left as it is.
        """
        at_start = self._followed(start, self.points)
        points = {var: start.results[var] @ at_start for var in step.points}
        rest = self._followed(step, [*points.values()])
        moves = [rational.ZERO]

        def moved(row: np.ndarray, target: np.ndarray) -> np.ndarray:
            miss = target - rational.combined(row, rest)
            if ratios.varies([*row, *miss]) or not miss.any():
                return row
            if (abs(miss) > abs(row) @ abs(rest) * _ROUND_OFF).any():
                return row
            order = sorted(np.flatnonzero(row), key=lambda i: -row[i].denominator)  # the rounded ones first
            change = rational.weights_for(miss[None], rest[order])
            if change is None:
                return row
            moves.extend(abs(change[0]))
            return row + change[0] @ rational.identity(len(row))[order]

        outputs = dict(step.outputs)
        for var, output in step.outputs.items():
            if isinstance(output, Root):
                outputs[var] = output._replace(equation=moved(output.equation, self.zero))
            elif output.operator in self.regions:
                _, point, value = self.sites[output.operator]
                outputs[var] = output._replace(argument=moved(output.argument, point + output.step * value))
        results = {var: moved(result, points[var]) for var, result in step.results.items()}
        equations = [moved(equation, self.zero) for equation in step.equations]
        return Table(step.points, outputs, results, equations, step.watched), max(moves)
