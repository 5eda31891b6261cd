"""All that a tube's promise rests on. It imports no search. docs/tubes.md has the proofs."""
