"""Searching and intersecting: boxes, points in cells, and the supermesh of two meshes."""
