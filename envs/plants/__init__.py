"""The plant files of the built-in environments."""
