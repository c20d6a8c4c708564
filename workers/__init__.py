"""Sources, merging, decoding and scoring, and the Ray workers that run them."""

from workers.old_paths import OLD_PATHS

OLD_PATHS.install()
