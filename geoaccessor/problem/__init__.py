"""From the options of a fit to checked data that the algebra can take."""
