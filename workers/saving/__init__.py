"""Write a merge as a model folder: the base's own, with merged weights."""

from workers.old_paths import OLD_PATHS

# A released module had the name of this package.
__getattr__ = OLD_PATHS.lookup(__name__)
