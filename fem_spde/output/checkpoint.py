"""The checkpoint of a multilevel estimate. docs/formats.md describes the format.

A level's law and its probes are written once, under names of their own. The small state file is
replaced after every round of sampling, and only names files that are already on disk. So whenever
the process is killed, the folder holds a state from which the run can go on.

A run goes on only from its own checkpoint. The problem is recognised by its fingerprints (see
``fingerprint.py``), and the functionals by their values on some fields, the probes (``probes.py``).
"""

import re
import secrets
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..assembly.space import Space
from ..discretisation import Discretisation
from ..errors import InputError, StorageError
from ..estimation.estimator import Estimator
from ..estimation.statistics import Statistics
from ..estimation.term import Term
from ..functionals.base import Anchor, Evaluator
from ..geometry.mesh import Mesh
from ..linalg.digest import digest
from ..linalg.row_file import RowFile
from ..moments.law import has_rows
from ..noise.representation import Representation
from ..sampling.sampler import Stored
from . import archive, stored_mesh
from .evidence import ExtremeRecorder, first_contradicted
from .fingerprint import (
    Fingerprint,
    error_of_earlier_rules,
    first_difference,
    given_fingerprint,
    level_details,
    level_fingerprint,
    load_roundings,
    version_1_values,
)
from .lock import locked
from .probes import Probes

#: Values that JSON can hold, by name: a file's header, or the entry of one level in that header.
Header = dict[str, Any]
#: The kind and the version of each file.
_STATE, _LAW, _PROBES = ("checkpoint", 3), ("checkpoint law", 1), ("checkpoint probes", 1)
_MESH = "checkpoint mesh", 1
#: The names that each version added to a level's entry, with the values that stand in for them when
#: an older file is read.
_ADDED_IN_VERSION: dict[int, Header] = {
    2: {"details": None, "probes": None, "standard_rule": True},
    3: {"earlier_rules": True},
}
#: The files of laws, probes and meshes, and any file that a killed job has left half written.
_OUR_FILES = re.compile(
    r"(law|probes|mesh)-\d+-[0-9a-f]{8}\.npz"
    r"|\.(state|(law|probes|mesh)-[-0-9a-f]+)\.npz\.[0-9a-f]{8}\.partial"
)
#: The attributes of a ``Term`` that its entry holds, and those of its ``Statistics`` in arrays.
_PROGRESS = ("target", "batches", "setup_seconds", "sampling_seconds")
_MOMENTS = ("mean", "m2", "m3", "m4", "low", "high", "scramblings")


class _Extreme(NamedTuple):
    """A sample on all nodes, on which a functional has had its least or greatest value so far."""

    functional: int
    sample: np.ndarray
    value: float


@dataclass
class _Record:
    """The data that identify a term of the telescoping sum, and the names of its files.

    An attribute that is None is made at the next save. ``has_earlier_rules`` says that the term
    was begun by a release with other quadrature rules.
    """

    fingerprint: Fingerprint
    details: Fingerprint | None = None
    probes: Probes | None = None
    law_file: str | None = None
    probes_file: str | None = None
    mesh_file: str | None = None
    has_earlier_rules: bool = False


class Checkpoint:
    """Saves an estimator in a folder, and restores it. Rank 0 does all reading and writing.

    Args:
        folder: The folder, which is made if need be.
        estimator: An estimator that has no terms yet.
        goal: The call's ``samples`` and its ``rmse`` or ``rtol``. A resumed run may change them.
        settings: The call's other choices, by name. A resumed run must repeat them.
    """

    def __init__(
        self, folder: archive.PathLike, estimator: Estimator, goal: Header, settings: Header
    ) -> None:
        self._folder, self._estimator, self._goal = Path(folder), estimator, goal
        self._state = self._folder / "state.npz"
        self._records: dict[Term, _Record] = {}  # on rank 0, or on all if it is distributed
        self._recorders: dict[Term, list[ExtremeRecorder]] = {}
        self._settings = settings | {"functional": [f._describe() for f in estimator.functionals]}
        self._given = given_fingerprint(estimator.levels.question)

    @contextmanager
    def attached(self, seed: int | None, most_levels: float) -> Iterator[None]:
        """A block in which this job owns the folder, and the estimator saves itself there.

        The estimator is first restored from any state in the folder. That state is refused if it
        has more than ``most_levels`` levels, or another seed than a given ``seed``.
        """
        with ExitStack() as stack:
            self._estimator.comm.on_root(lambda: stack.enter_context(locked(self._make_folder())))
            self._restore(seed, most_levels)
            self._estimator.save = self._save
            yield

    def _make_folder(self) -> Path:
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except FileExistsError:
            raise InputError(f"checkpoint must be a folder, but {self._folder} is a file") from None
        except OSError as error:
            raise StorageError(
                f"cannot make the checkpoint {self._folder}: {error.strerror}"
            ) from error
        return self._folder

    def _refusal(self, cause: str) -> InputError:
        """The error for a checkpoint of another run."""
        return InputError(
            f"the checkpoint {self._folder} belongs to another run: {cause}. It was left as it is. "
            "Repeat the call that made it, or give another folder."
        )

    def _record_extremes(self, term: Term) -> list[ExtremeRecorder]:
        """Wrap each functional of the term's fine level in a recorder, and return the recorders."""
        recorders = [ExtremeRecorder(evaluate) for evaluate in term.evaluators[0]]
        term.evaluators[0] = [*recorders]
        return recorders

    def _evaluators(self, term: Term) -> list[Evaluator]:
        """The term's functionals for fields on all nodes, of which each rank takes its own part."""
        here = term.sampler.here
        return [
            partial(lambda evaluate, fields: evaluate(fields[:, here]), evaluate)
            for evaluate in self._estimator.evaluators(term.sampler.level)
        ]

    def _save(self) -> None:
        """Write any new laws and probes, and then the state that names them."""
        comm, terms = self._estimator.comm, self._estimator.terms
        self._recorders = {t: self._recorders.get(t) or self._record_extremes(t) for t in terms}
        self._records = {t: self._records[t] for t in terms if t in self._records}
        for term, recorders in self._recorders.items():
            own = [
                _Extreme(number, term.sampler.whole(sample[None])[0], value)
                for number, recorder in enumerate(recorders)
                for sample, value in recorder.report()
            ]
            extremes = list(chain(*term.sampler.lanes(comm).gather(own)))
            term.sampler.level.operators.once(comm, partial(self._update_record, term, extremes))
        comm.on_root(self._write_state)

    def _write_state(self) -> None:
        """Replace the state file, and remove the files that it no longer names."""
        estimator, arrays = self._estimator, dict[str, np.ndarray]()
        for term in self._records:
            arrays |= {f"{name}{term.index}": getattr(term.statistics, name) for name in _MOMENTS}
            arrays[f"truncation_bias{term.index}"] = term.truncation_bias
        entries = [_entry(term, record) for term, record in self._records.items()]
        header = {
            "settings": self._settings,
            "goal": self._goal,
            "seed": estimator.seed,
            "tol": estimator.tol,
            "gridded": estimator.levels.representation.gridded,
            "given": self._given,
            "levels": entries,
        }
        archive.write(self._state, *_STATE, header, arrays)
        in_use = {entry[name] for entry in entries for name in ("file", "probes", "mesh")}
        for path in self._folder.iterdir():
            if _OUR_FILES.fullmatch(path.name) and path.name not in in_use:
                path.unlink(missing_ok=True)

    def _update_record(self, term: Term, extremes: list[_Extreme]) -> None:
        """Make and write whatever a term's record lacks. The ``extremes`` may add probes."""
        level, evaluators = term.sampler.level, self._evaluators(term)
        record = self._records.get(term) or _Record(level_fingerprint(level))
        record.details = record.details or level_details(level)
        record.probes = record.probes or Probes.survey(term, evaluators)
        added = [record.probes.include(k, evaluators[k], x, value) for k, x, value in extremes]
        if record.probes_file is None or any(added):
            name = f"probes-{term.index}"
            record.probes_file = self._write_part(name, _PROBES, *record.probes.stored())
        if record.mesh_file is None and self._estimator.levels.is_adaptive and term.index:
            name = f"mesh-{term.index}"
            record.mesh_file = self._write_part(name, _MESH, *stored_mesh.stored(level.mesh._plain))
        if record.law_file is None and (stored := term.sampler.stored()):
            about, arrays = stored
            record.law_file = self._write_part(f"law-{term.index}", _LAW, {"about": about}, arrays)
        self._records[term] = record

    def _write_part(self, stem: str, kind: tuple[str, int], header: Header, arrays: dict) -> str:
        """Write a law, some probes or a mesh to a file with a new name, and return that name."""
        file = f"{stem}-{secrets.token_hex(4)}.npz"
        if self._estimator.comm.is_root:
            archive.write(self._folder / file, *kind, header | {"file": file}, arrays)
        else:  # on a distributed level, going through a factor's blocks sends this rank's rows
            deque(chain(*(arrays[name] for name in arrays if has_rows(name))), maxlen=0)
        return file

    @contextmanager
    def _reading_part(
        self, file: str, kind: tuple[str, int], *fits: archive.Fits
    ) -> Iterator[tuple[Header, dict[str, np.ndarray]]]:
        """``archive.reading`` for such a part, whose header must have the file's name."""
        with archive.reading(self._folder / file, *kind, *fits) as (header, arrays):
            if header["file"] != file:
                raise InputError(f"{self._folder / file} is damaged: it holds {header['file']}")
            yield header, arrays

    def _read_state(self, seed: int | None) -> tuple[Header, dict[str, np.ndarray]] | None:
        """The checked header and arrays of the state, in the newest version, or None if new."""
        if not self._state.exists():
            if any(self._folder.glob("law-[1-9]*.npz")):  # the state is written before level 1
                raise InputError(f"the checkpoint {self._folder} is damaged: it lacks state.npz")
            return None
        with archive.reading(self._state, *_STATE) as (header, arrays):
            for version, added in _ADDED_IN_VERSION.items():
                if header["version"] < version:
                    header["levels"] = [added | entry for entry in header["levels"]]
            self._check_call(header, seed)
            # These look-ups fail here, where a missing name is reported as damage to the file.
            names = "tol", *_PROGRESS, *chain(*_ADDED_IN_VERSION.values())
            for index, entry in enumerate(header["levels"]):
                _ = [arrays[f"{name}{index}"] for name in (*_MOMENTS, "truncation_bias")]
                _ = [entry[name] for name in names]
            return header, arrays

    def _check_call(self, header: Header, seed: int | None) -> None:
        """Refuse a state with other settings or observations, or more samples than are wanted."""
        stored = header["settings"] | {"seed": header["seed"]}
        for name, value in (self._settings | ({} if seed is None else {"seed": seed})).items():
            if stored[name] != value:
                raise self._refusal(f"its {name} is {stored[name]!r}, not {value!r}")
        if first_difference(header.get("given", {}), self._given):
            raise self._refusal("it was made with other observations")
        counts = [entry["count"] for entry in header["levels"]]
        wanted = self._goal["samples"] if header["goal"] != self._goal else None
        if wanted and any(have > want for have, want in zip(counts, wanted, strict=False)):
            raise self._refusal(f"it has the samples {counts}, which is more than {wanted}")

    def _read_law(self, file: str, space: Space) -> Stored:
        """A stored law, of whose factors each rank gets only the rows that it holds."""
        comm, factors = self._estimator.comm, dict[str, RowFile | np.ndarray]()

        def read() -> Stored:
            with self._reading_part(file, _LAW, lambda name, size: not has_rows(name)) as stored:
                header, arrays = stored
                factors.update({name: x for name, x in arrays.items() if has_rows(name)})
                return Stored(header["about"], arrays | dict.fromkeys(factors))

        about, arrays = comm.on_root(read)
        held = {name: space.read_held(factors.get(name), comm) for name in filter(has_rows, arrays)}
        return Stored(about, arrays | held)

    def _read_probes(self, file: str) -> Probes:
        with self._reading_part(file, _PROBES) as stored:
            return Probes.from_stored(*stored)

    def _read_mesh(self, file: str) -> Mesh:
        with self._reading_part(file, _MESH) as stored:
            return stored_mesh.restored(*stored, like=self._estimator.levels[0].mesh)

    def _require_unchanged(self, changed_part: str | None, index: int) -> None:
        if changed_part:
            raise self._refusal(f"it was made with a different {changed_part} (on level {index})")

    def _check_problem(self, level: Discretisation, entry: Header, index: int) -> None:
        """Refuse a problem whose fingerprints on a level are not those in the level's entry.

        A difference that the quadrature rules of an earlier release explain is only warned of.
        """
        for name, fingerprint_of in ("fingerprint", level_fingerprint), ("details", level_details):
            stored = entry[name]
            if stored is not None and first_difference(stored, current := fingerprint_of(level)):
                compare = partial(first_difference, stored, current, load_roundings(level))
                slack = entry["earlier_rules"] * error_of_earlier_rules(level)
                self._require_unchanged(compare(slack=slack), index)
                if part := compare(slack=0.0):
                    self._estimator.comm.warn(
                        f"the checkpoint {self._folder} is from an earlier release, which "
                        f"integrated this data by other rules. Its {part} on level {index} agrees "
                        f"with this problem's only to their error, a relative {slack:.1g}. Its "
                        "work is kept. If you have changed the problem, give another folder."
                    )

    def _check_functionals(self, term: Term, entry: Header) -> None:
        """Refuse other functionals than the stored ones, or else make the term's record.

        The probes decide, or in version 1 a digest of some values. Where those may have missed a
        change, the stored mean is also compared with fresh samples.
        """
        fingerprint, evaluators = dict(entry["fingerprint"]), self._evaluators(term)
        probes, changed, may_hide_a_change = None, None, False
        if entry["probes"] is not None:
            comm = term.sampler.level.space.comm
            probes = comm.on_root(partial(self._read_probes, entry["probes"]))
            changed = probes.first_changed(evaluators)
            may_hide_a_change = any(np.ptp(probes.span(k)) == 0 for k in range(len(evaluators)))
        elif "functional" in fingerprint:
            values = version_1_values(term)
            part = first_difference(fingerprint, {"functional": digest(values)})
            self._require_unchanged(part, term.index)
            # A functional that repeats a value is flat somewhere, so it has a threshold.
            may_hide_a_change = any(len(np.unique(row)) < len(row) for row in values)
            del fingerprint["functional"]
        if changed is None and may_hide_a_change and term.sampler.is_random:
            changed = first_contradicted(term)
        if changed is not None:
            which = f" at index {changed} of the list" if len(evaluators) > 1 else ""
            self._require_unchanged(f"functional{which}", term.index)
        self._records[term] = _Record(
            fingerprint=fingerprint,
            details=entry["details"],
            probes=probes,
            law_file=entry["file"],
            probes_file=entry["probes"],
            mesh_file=entry.get("mesh"),
            has_earlier_rules=entry["earlier_rules"],
        )

    def _restore(self, seed: int | None, most_levels: float) -> None:
        """Put the stored terms on the empty estimator. Without a ``seed``, take the stored one."""
        estimator, comm = self._estimator, self._estimator.comm
        if (state := comm.on_root(lambda: self._read_state(seed))) is None:
            return
        header, arrays = state
        if len(header["levels"]) > most_levels:
            raise self._refusal(f"it has {len(header['levels'])} levels, not at most {most_levels}")
        estimator.seed, estimator.tol = header["seed"], header["tol"]
        estimator.levels.representation = Representation(tuple(header.get("gridded", ())))
        for index, entry in enumerate(header["levels"]):
            if index and bool(entry.get("mesh")) != estimator.levels.is_adaptive:
                raise self._refusal(f"it was made with adaptive={bool(entry.get('mesh'))}")
            if entry.get("mesh"):
                mesh = comm.on_root(partial(self._read_mesh, entry["mesh"]))
                estimator.levels.use_mesh(index, mesh)
            if entry["earlier_rules"]:
                estimator.levels.use_earlier_stabilisation(index)
            if entry["standard_rule"]:
                estimator.levels.use_standard_rule(index)
            level = estimator.levels[index]
            level.operators.once(comm, partial(self._check_problem, level, entry, index))
            law = entry["file"] and self._read_law(entry["file"], level.space)
            anchors = {int(k): Anchor(*x) for k, x in entry.get("anchors", {}).items()}
            term = estimator.append(entry["tol"], law, anchors=anchors)
            for name in _PROGRESS:
                setattr(term, name, entry[name])
            moments = {name: arrays[f"{name}{index}"] for name in _MOMENTS}
            term.statistics = Statistics(count=entry["count"], **moments)
            term.truncation_bias = arrays[f"truncation_bias{index}"]
            if header["goal"] != self._goal and term.statistics.count > 1:
                term.target = term.statistics.count  # the stored target was for the old goal
            self._recorders[term] = self._record_extremes(term)
            level.operators.once(comm, partial(self._check_functionals, term, entry))


def _entry(term: Term, record: _Record) -> Header:
    """A term's entry in the list ``levels`` of the state's header."""
    return {name: getattr(term, name) for name in _PROGRESS} | {
        "count": term.statistics.count,
        "fingerprint": record.fingerprint,
        "details": record.details,
        "earlier_rules": record.has_earlier_rules,
        "tol": term.sampler.tol,
        "standard_rule": not term.sampler.level.operators.effort,
        "file": record.law_file,
        "probes": record.probes_file,
        "mesh": record.mesh_file,
        "anchors": {column: anchors[0] for column, anchors in term.anchors.items()},
    }
