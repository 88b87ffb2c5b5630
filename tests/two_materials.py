"""Boxes of two materials that meet at x = ½."""

import numpy as np

import fem_spde as fs


def box(dim, h, height=1.0):
    lower, upper = [0] * dim, [1, *[height] * (dim - 1)]
    return (fs.Interval(0, 1) if dim == 1 else (fs.Rectangle, fs.Box)[dim - 2](lower, upper)).mesh(
        h
    )


def halves(mesh):
    """With the cell groups steel (1) and foam (2), the ends left and right, and the joint."""
    x, dim = mesh.points[:, 0], mesh.dim
    is_left = x[mesh.cells].mean(axis=1) < 0.5
    facets = np.vstack([np.delete(np.sort(mesh.cells), k, axis=1) for k in range(dim + 1)])
    facets = np.unique(facets, axis=0)
    groups = [fs.Group("steel", 1, dim, mesh.cells[is_left])]
    groups.append(fs.Group("foam", 2, dim, mesh.cells[~is_left]))
    for number, (name, at) in enumerate({"left": 0, "joint": 0.5, "right": 1}.items(), 3):
        groups.append(
            fs.Group(name, number, dim - 1, facets[np.isclose(x[facets], at).all(axis=1)])
        )
    return fs.Mesh(mesh.points, mesh.cells, groups)
