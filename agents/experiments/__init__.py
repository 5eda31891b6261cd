"""What the commands run: training and its baselines, evaluation, and the audit."""
