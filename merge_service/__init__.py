"""A distributed service for evolutionary merging of language models."""

import os

# Before JAX is imported: left to choose, it would take most of a GPU from the workers.
os.environ["JAX_PLATFORMS"] = "cpu"
