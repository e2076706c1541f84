"""How uncertain the estimated parameters are: their posterior, sampled or approximated."""
