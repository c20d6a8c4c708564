"""A distributed service for evolutionary merging of language models."""

import contextlib
import os
from pathlib import Path

# Before JAX is imported: left to choose, it would take most of a GPU from the workers.
os.environ["JAX_PLATFORMS"] = "cpu"

# An optimizer takes seconds to compile, so that is kept between runs, if there is a place for it.
with contextlib.suppress(OSError, RuntimeError):
    _cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    if os.access(_cache if _cache.exists() else _cache.parent, os.W_OK):
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(_cache / "merge-service" / "jax"))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
