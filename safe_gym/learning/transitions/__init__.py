"""From observed steps to linear bounds on the unknowns and the parameters."""
