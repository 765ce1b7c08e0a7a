"""From the results file to tables, plots and docs/performance.md. Nothing here measures."""
