"""Kernels, fixed points and implicit derivatives. Nothing here knows any economics."""
