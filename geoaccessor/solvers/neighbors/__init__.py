"""Algebra for large data, whose cost is linear in the rows."""
