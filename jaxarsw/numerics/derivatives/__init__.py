"""Derivatives of solutions, from the implicit function theorem."""
