"""What users read of a fit: summaries, tables, curves and comparisons."""
