"""The one place where this library changes JAX's global settings, or asks after its state."""

import os
import threading
import warnings

import jax

# For this library's own functions. Without the older emitters, the benchmarks' first calls take 1.3 to 1.6
# times as long, and their sweeps 1.7 times. jax 0.12 has none.
COMPILER_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}

_EXTRA_OPTIONS = "--xla_backend_extra_options"
_FUSED_LOOPS = f"{_EXTRA_OPTIONS}=xla_cpu_small_while_loop_byte_threshold=1048576"

# Set in a process that was forked after JAX had started. JAX's threads did not come along, so it would hang.
forked_from_running_jax = threading.Event()


def with_fused_loops(flags: str) -> str:
    """Add to `XLA_FLAGS` the option that compiles a loop over a small state as one kernel.

    Without it, the benchmarks with 10 unknowns, and the sweeps, take 3.4 to 5.7 times as long. Flags that
    name a file, or that have extra options of their own, stay as they are.
    """
    names_a_file = flags.strip() and not flags.lstrip().startswith("-")
    if names_a_file or _EXTRA_OPTIONS in flags:
        return flags
    return f"{_FUSED_LOOPS} {flags}".strip()  # in front, since XLA ignores all that follows a stray word


def apply() -> None:
    """Switch on float64 and, unless SHADOWDR_XLA_FLAGS=0, fused loops."""
    jax.config.update("jax_enable_x64", True)
    if os.environ.get("SHADOWDR_XLA_FLAGS") != "0":
        os.environ["XLA_FLAGS"] = with_fused_loops(os.environ.get("XLA_FLAGS", ""))
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_note_fork)


def _note_fork() -> None:
    if jax._src.xla_bridge.backends_are_initialized():  # JAX has no public way to ask
        forked_from_running_jax.set()


def require_float64() -> None:
    """Refuse to go on if this thread would round to float32."""
    if not jax.enable_x64.value:
        raise RuntimeError(
            "shadowdr needs float64, but jax_enable_x64 has been switched off, so JAX would round to "
            'float32. Call jax.config.update("jax_enable_x64", True), and leave any jax.enable_x64(False).'
        )


def keep_compiled_code(folder: str) -> None:
    """Let JAX keep all that it compiles in a folder, for later processes."""
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_logging_level", "CRITICAL")  # jax 0.10 logs a false alarm at each cache hit
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
