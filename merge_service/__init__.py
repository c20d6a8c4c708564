"""A distributed service for evolutionary merging of language models."""

import os

# Before JAX is imported: left to choose, it would take most of a GPU from the workers.
os.environ["JAX_PLATFORMS"] = "cpu"

# An optimizer takes seconds to compile, so it is kept between runs.
_CACHE = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
if os.access(_CACHE if os.path.exists(_CACHE) else os.path.dirname(_CACHE), os.W_OK):
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", f"{_CACHE}/merge-service/jax")
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
