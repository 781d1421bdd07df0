"""Regression on covariates."""
