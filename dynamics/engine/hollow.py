"""Users' classes that cloudpickle has carried over from a script or a notebook.

It makes an empty class and then fills it in. Equinox has by then registered a pytree with no fields, so each
transformation would drop the parameters, or quietly put their defaults in their place.
"""

import dataclasses
import functools
from typing import TypeVar

import equinox as eqx
import jax

M = TypeVar("M", bound=eqx.Module)


@functools.lru_cache(maxsize=1024)
def filled(cls: type[M]) -> type[M]:
    """`cls`; or, if JAX does not know all its fields, a subclass like it whose fields JAX does know."""
    names = {field.name for field in dataclasses.fields(cls)}
    sample = object.__new__(cls)
    for name in names:
        object.__setattr__(sample, name, None)
    if names <= set(vars(jax.tree.map(lambda leaf: leaf, sample))):
        return cls
    kept = ("__init__", "__module__", "__qualname__", "__doc__", "name")
    return type(cls.__name__, (cls,), {name: getattr(cls, name) for name in kept})
