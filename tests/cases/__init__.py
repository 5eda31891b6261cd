"""Plants, logs and helpers that several test files use."""
