"""Inclusions and saddle-point problems."""

from dynamics.problems.saddles import PRIMAL_DUAL
from dynamics.problems.splittings import INCLUSION, Signature


def signature_of(arguments: tuple[str, ...]) -> Signature:
    """The kind of step that has these arguments. One for an inclusion may call its operators anything."""
    return next((s for s in [PRIMAL_DUAL] if arguments[: len(s.operators)] == s.operators), INCLUSION)
