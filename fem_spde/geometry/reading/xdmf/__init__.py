"""Reading XDMF files, as dolfinx, legacy FEniCS, meshio and VTK write them."""
