"""Exact and nearest-neighbour linear algebra, behind one interface."""
