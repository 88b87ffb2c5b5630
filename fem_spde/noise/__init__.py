"""Gaussian fields as a level sees them: one interface, and a file for each kind."""
