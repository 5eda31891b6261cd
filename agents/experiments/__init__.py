"""The jobs behind the commands: runs, comparisons, evaluations and audits."""
