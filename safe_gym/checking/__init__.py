"""Tests a plant file against transitions, and says why it fails. No proof rests on this."""
