"""Bases, penalties, constraints, tensor products and random terms."""
