"""A name for what a tree of operators computes, which keeps none of it alive."""

import hashlib
import zlib

import jax
import numpy as np

from dynamics.engine.foreign import Hosted
from dynamics.engine.staging import Staged
from dynamics.engine.trace_checks import fingerprint
from dynamics.engine.types import T


def digest(tree: T) -> bytes:
    """Equal for two bindings of one problem. It cannot see into NumPy functions, so check what it finds."""

    def mark(leaf: T) -> str:
        if isinstance(leaf, Staged):
            return str(hash(fingerprint(leaf)))
        if isinstance(leaf, Hosted):
            return str(id(leaf.function))
        if isinstance(leaf, np.ndarray | jax.Array):
            return f"{leaf.shape} {zlib.crc32(np.ascontiguousarray(leaf).data)}"
        return repr(leaf)

    leaves, structure = jax.tree.flatten(tree, is_leaf=lambda node: isinstance(node, Staged | Hosted))
    return hashlib.sha256("\n".join([str(structure), *map(mark, leaves)]).encode()).digest()
