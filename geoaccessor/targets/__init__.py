"""Where to predict, and the shape of the answer."""
