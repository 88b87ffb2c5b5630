"""Reading mesh files and dolfinx meshes. Each reader gives ``Elements``, which are then split."""
