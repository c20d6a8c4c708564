"""The check of a job: all that can be known before any weights are loaded."""

from merge_service.old_paths import OLD_PATHS

# A released module had the name of this package.
__getattr__ = OLD_PATHS.lookup(__name__)
__all__ = ["Site", "check_job", "local_site"]
