"""Sparse solves for blocks of right-hand sides."""
