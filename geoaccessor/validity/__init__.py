"""Whether a covariance is valid with a distance: verdicts, counter-examples, the table of pairs."""
