"""The baseline: a crash-only consensus store that does the same job on the same cores."""
