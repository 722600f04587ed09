"""The keys of a random scheme. A run holds its seed among its points, so whatever goes on from it agrees."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine import Data, Number, Points, ScalarLike, checks, is_traced
from dynamics.forms.variables import KEY

SEED = "seed of key"  # no point of a method can have this name


def read_seed(seed: ScalarLike, name: str) -> Data:
    """A user's seed, checked."""
    if isinstance(seed, Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        raise ValueError(f"{name} must be a whole number, and not a key; the run makes its keys from it.")
    if is_traced(seed) and jnp.ndim(seed) == 0 and jnp.issubdtype(jnp.result_type(seed), jnp.integer):
        return jnp.asarray(seed, np.int64)
    whole = checks.count(seed, name)
    if whole >= 2**63:
        raise ValueError(f"{name} must be less than 2**63; pass a smaller number.")
    return np.array(whole, np.int64)


def key_at(seed: Array, k: Number) -> Array:
    """The key of step k. That of the start has k = −1."""
    return jax.random.fold_in(jax.random.key(seed), jnp.asarray(k).astype(np.uint32))


def sources(held: Mapping[str, Data]) -> Points:
    """The held points from which a step gets its key."""
    names = [name for name in held if name == SEED or (name == KEY and held[name].dtype == np.uint32)]
    return {name: jnp.asarray(held[name]) for name in names}
