"""Protocols, data, constraints and numerical helpers."""
