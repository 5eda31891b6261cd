"""Which rows of a table are used, and how far each value may be from the truth."""
