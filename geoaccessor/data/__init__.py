"""Reading samples: their places, values, times, covariates, trends and supports."""
