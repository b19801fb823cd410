"""Kernels, fixed points and implicit derivatives. Nothing here knows any economics.

`roots.find_root` is the way in, and docs/solver.md follows the path from there.
"""
