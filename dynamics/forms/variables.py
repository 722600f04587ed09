"""The variables of a formula."""

from collections.abc import Collection
from typing import Self


class Var(str):
    """A variable: its `name`, the `order` of a derivative in time, and a `shift` in steps.

    As a string it is the argument that a formula takes for it, such as `ddx` or `y_prev`.
    """

    name: str
    order: int
    shift: int

    def __new__(cls, name: str, order: int = 0, shift: int = 0) -> Self:
        var = super().__new__(cls, "d" * order + name + "_next" * shift + "_prev" * -shift)
        var.name = name
        var.order = order
        var.shift = shift
        return var

    def __getnewargs__(self) -> tuple[str, int, int]:  # type: ignore[override]
        return self.name, self.order, self.shift

    @staticmethod
    def read(argument: str, unknowns: Collection[str] = ()) -> "Var":
        """The variable that an argument stands for. `dw` is a derivative only if w is among the unknowns."""
        if isinstance(argument, Var):
            return argument
        for order in (2, 1):
            if argument.startswith("d" * order) and argument[order:] in unknowns:
                return Var(argument[order:], order)
        if argument.endswith("_prev"):
            return Var.read(argument.removesuffix("_prev")).later(-1)
        if argument.endswith("_next"):
            return Var.read(argument.removesuffix("_next")).later()
        return Var(argument)

    def later(self, steps: int = 1) -> "Var":
        return Var(self.name, self.order, self.shift + steps)

    def derivative(self, times: int = 1) -> "Var":
        return Var(self.name, self.order + times, self.shift)


ANCHOR = Var("x0")  # the start, which a method may hold and which never moves
KEY = Var("key")  # by which a scheme asks for randomness
