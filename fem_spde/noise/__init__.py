"""Gaussian fields as a level sees them: the interface ``Noise``, and its kinds."""
