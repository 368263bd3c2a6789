"""Keeping compiled programs on disk, in the folder that BHMIX_CACHE names."""

import functools
import os
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache


@functools.cache
def keep_programs_in(folder: str) -> bool:
    """Whether they now are. A cache that JAX was given by other means stays as it is."""
    if not folder or jax.config.jax_compilation_cache_dir:
        return False
    try:
        (path := Path(folder).expanduser()).mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return False  # slower, but still right
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    compilation_cache.reset_cache()  # JAX looks for its cache only once
    return True


def keep_programs_if_asked() -> None:
    keep_programs_in(os.environ.get("BHMIX_CACHE", ""))
