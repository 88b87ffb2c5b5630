"""Evaluation of a user's functions and dolfinx objects, in whatever form they are given."""
