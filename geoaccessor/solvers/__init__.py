"""The covariance of pairs of points, and linear algebra behind one interface."""
