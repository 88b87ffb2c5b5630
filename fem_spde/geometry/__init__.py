"""Meshes, the domains they come from, and levels of them."""
