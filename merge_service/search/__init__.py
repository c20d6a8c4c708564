"""A job's search: its loop, its stored scores, and the choice among what it found."""

from merge_service.old_paths import OLD_PATHS

# A released module had the name of this package.
__getattr__ = OLD_PATHS.lookup(__name__)
__all__ = ["Search", "search"]
