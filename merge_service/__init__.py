"""A distributed service for evolutionary merging of language models."""
