"""The known part of a plant: its file, its expressions, and bounds on them."""
