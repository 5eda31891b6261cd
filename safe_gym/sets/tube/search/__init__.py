"""Proposes plans and havens. No proof rests on it: each must pass `verify`."""
