"""Plant files for Gymnasium's own environments."""
