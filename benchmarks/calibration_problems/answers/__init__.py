"""Answers that owe nothing to fem_spde: no module here imports it."""
