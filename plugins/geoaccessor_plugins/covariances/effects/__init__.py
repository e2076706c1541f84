"""Covariances of covariates: random effects, and the effects that `predictors=` learns."""
