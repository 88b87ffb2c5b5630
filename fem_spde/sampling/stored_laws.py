"""A level's law and its couplings, as a checkpoint holds them. docs/formats.md has the format."""

from collections.abc import Sequence
from dataclasses import fields, replace

from ..discretisation import Discretisation
from ..moments.law import Law, Link, Stored
from .coupling import Coupling
from .sampler import Question


def stored(law: Law, couplings: Sequence[Coupling], question: Question) -> Stored:
    """The header and the arrays for a law and its couplings to the level below.

    A law at the end time alone keeps the sketch of its lost part only if there are readings.
    """
    if question.times is not None:
        header, arrays = law.stored()
        names = {id(each.coarse): f"coupling{j}" for j, each in enumerate(couplings)}
        header["couplings"] = [names[id(each.coarse)] for each in couplings]
        return Stored(header, arrays | {names[id(each.coarse)]: each.coarse for each in couplings})
    arrays = {"mean": law.mean, "factor": law.factor, "variances": law.variances}
    arrays |= {f"coupling_{name}": x for each in couplings for name, x in vars(each).items()}
    if question.given is not None:
        arrays["factor_lost"] = law.links[0].lost
    return Stored({"error": law.error, "method": law.method, "solver": law.solver}, arrays)


def restored(level: Discretisation, kept: Stored) -> tuple[Law, list[Coupling]]:
    """The law and the couplings that ``stored`` has turned into a header and arrays."""
    header, arrays = kept
    if "links" in header:
        law = replace(Law.from_stored(level.space, header, arrays), source=level)
        pairs = zip(header["couplings"], law.links, strict=False)  # level 0 has no couplings
        return law, [Coupling(arrays[name], None, link.variances) for name, link in pairs]
    lost = arrays.get("factor_lost")
    link = Link.of_factor(arrays["factor"], arrays["variances"], header["error"], lost)
    law = Law.at_end(level, arrays["mean"], link, method=header["method"], solver=header["solver"])
    if "coupling_coarse" not in arrays:
        return law, []
    return law, [Coupling(**{x.name: arrays[f"coupling_{x.name}"] for x in fields(Coupling)})]
