"""Simulators. They hold the true d, which the shield never sees."""
