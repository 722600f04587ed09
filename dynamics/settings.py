"""The one place where this library changes JAX's global settings."""

import os

import jax

_EXTRA_OPTIONS = "--xla_backend_extra_options="
_SMALL_LOOPS = "xla_cpu_small_while_loop_byte_threshold"

# For this library's own functions. The older emitters compile in about half the time; jax 0.12 has none.
COMPILER_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else None


def with_fused_loops(flags: str) -> str:
    """Add to `XLA_FLAGS` the option that compiles a loop over a small state as one kernel."""
    if _SMALL_LOOPS in flags:
        return flags
    option = f"{_EXTRA_OPTIONS}{_SMALL_LOOPS}=1048576"
    if _EXTRA_OPTIONS in flags:  # XLA keeps only one such flag, so join the user's
        return flags.replace(_EXTRA_OPTIONS, f"{option},")
    return f"{flags} {option}".strip()


def apply() -> None:
    """Switch on float64 and, unless SHADOWDR_XLA_FLAGS=0, fused loops."""
    jax.config.update("jax_enable_x64", True)
    flags = os.environ.get("XLA_FLAGS", "").strip()
    names_a_file = bool(flags) and not flags.startswith("--")
    if os.environ.get("SHADOWDR_XLA_FLAGS") != "0" and not names_a_file:
        os.environ["XLA_FLAGS"] = with_fused_loops(flags)
