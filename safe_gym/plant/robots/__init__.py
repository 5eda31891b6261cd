"""The table [robot]: a model file to plain data, and that data to a plant's graph."""
