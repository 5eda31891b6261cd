"""One graph of shared nodes for every expression, its parser, and all that reads it."""
