"""Latent structures, which turn log-densities into weights."""
