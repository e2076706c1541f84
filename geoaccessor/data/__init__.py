"""The input layer: sites, observations, grids, trends and transforms."""
