"""A merge as a model folder, with the recipe that makes it again."""
