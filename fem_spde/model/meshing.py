"""The mesh on which a problem is solved: the user's, cut at joints and turned about its axis."""

import numpy as np

from ..errors import InputError
from ..geometry.groups import among, members
from ..geometry.joints import cut_open, inner_sides
from ..geometry.mesh import Mesh
from ..geometry.simplices import facets_of
from ..geometry.twins import Twins
from .boundary import Contact
from .claims import evaluated
from .spde import SPDE


def _selected(contact: Contact, mesh: Mesh, facets: np.ndarray) -> np.ndarray:
    """A mask of the inner ``facets`` that a contact is on."""
    if not callable(place := contact._place):
        group = np.vstack([members(mesh.groups, x, mesh.dim - 1, f"where={x!r}") for x in place])
        if among(group, mesh.boundary_facets).any():
            raise InputError(
                f"{contact!r} must be inside the domain, but its group is on a wall too"
            )
        return among(facets, group)
    corners = mesh.points[facets]
    points = np.concatenate([corners.mean(axis=1, keepdims=True), corners], axis=1)
    return evaluated(place.on(mesh), points).all(axis=1) if len(facets) else np.zeros(0, bool)


def _with_joints(problem: SPDE, mesh: Mesh) -> Mesh:
    """The mesh cut open along the problem's contacts."""
    facets = facets_of(mesh.cells)[inner_sides(mesh)[0]]
    joints = [_selected(contact, mesh, facets) for contact in problem._contacts]
    for index, (contact, joint) in enumerate(zip(problem._contacts, joints, strict=True)):
        if not joint.any():
            raise InputError(
                f"{contact!r} matches no inner facet of {mesh!r}. The joint must lie on mesh "
                "lines: make it a group of a .geo script, or choose a mesh size that divides its "
                "position."
            )
        if any((joint & other).any() for other in joints[:index]):
            raise InputError(f"{contact!r} shares some facets with another Contact")
        if any(
            np.isin(facets[joint], Twins.of(mesh, x).vertices).any()
            for x in problem._shifts_on(mesh)
        ):
            raise InputError(f"{contact!r} ends on a periodic wall, which is not supported")
    return cut_open(mesh, joints)


def _require_revolvable(mesh: Mesh) -> None:
    if mesh.dim == 3:
        raise InputError("axisymmetric=True needs a 1D or a 2D mesh, whose x[0] is the radius")
    if (least := mesh.points[:, 0].min()) < -mesh._outline.blur:
        raise InputError(
            f"with axisymmetric=True, x[0] is the radius, but the mesh reaches x[0] = {least:g}. "
            "Mesh only the half on one side of the axis."
        )


def mesh_for(problem: SPDE, mesh: Mesh, degree: int = 1) -> Mesh:
    """The mesh for a problem and a degree, from a user's or from that for another problem."""
    wanted = bool(problem.axisymmetric), tuple(contact.where for contact in problem._contacts)
    if mesh._made_for == wanted and mesh._degree == degree:
        return mesh
    made = plain = mesh._plain
    if problem._contacts:
        made = _with_joints(problem, plain)
    elif problem.axisymmetric:
        made = plain._copy()
    if problem.axisymmetric:
        _require_revolvable(plain)
    if made is not plain:
        vars(made).update(_made_from=plain, _made_for=wanted, _is_revolved=wanted[0])
    return made if degree == 1 else made._as_quadratic()
