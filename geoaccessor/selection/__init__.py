"""Choosing among models, and telling when a plain one does not suit the data."""
