"""Proofs on a grid of cells: a slow path that builds tables, and a fast one that reads them."""
