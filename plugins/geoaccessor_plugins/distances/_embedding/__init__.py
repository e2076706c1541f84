"""Embedding path lengths in a Euclidean space, for the water, network and matrix distances."""
