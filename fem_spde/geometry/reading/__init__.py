"""Reading meshes: from gmsh, XDMF and dolfinx to simplices."""
