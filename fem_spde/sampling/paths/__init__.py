"""Simulating paths, with the steps of a level or without."""
