"""Estimates under parameters that are random too, and so make the field a mixture of Gaussians."""
