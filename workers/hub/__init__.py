"""The model hub: asking it with patience, fetching from it, and doing without it."""
