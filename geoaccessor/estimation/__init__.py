"""The likelihood, its search, and the posterior."""
