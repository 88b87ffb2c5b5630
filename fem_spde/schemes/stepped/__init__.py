"""Schemes with equal steps, such as the paper's."""
