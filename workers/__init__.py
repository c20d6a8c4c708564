"""Sources, merging, decoding and scoring, and the Ray workers that run them."""
