"""New operators from old ones. The constants `lipschitz` and `mu` carry through."""

from dynamics.operators.calculus.products import Product, blocks_of, flatten
from dynamics.operators.calculus.sums import add
from dynamics.operators.calculus.wrappers import Composed, Inverse, Plus, Scaled, Translated

__all__ = ["Composed", "Inverse", "Plus", "Product", "Scaled", "Translated", "add", "blocks_of", "flatten"]
