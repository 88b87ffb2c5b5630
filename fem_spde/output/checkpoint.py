"""The checkpoint of a multilevel estimate. docs/formats.md describes the format.

A level's law and its probes are written once, under names of their own. The small state file is
replaced after every round of sampling, and only names files that are already on disk. So whenever
the process is killed, the folder holds a state from which the run can go on.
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
from typing import Any

import numpy as np

from ..assembly.space import Space
from ..discretisation import Discretisation
from ..errors import InputError, StorageError
from ..estimation.estimator import Estimator
from ..estimation.statistics import Statistics
from ..estimation.term import Term
from ..functionals.base import Evaluator
from ..linalg.digest import digest
from ..linalg.row_file import RowFile
from ..moments.law import has_rows
from ..noise.representation import Representation
from ..sampling.sampler import Stored
from . import archive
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

#: The kind and the version of each file.
_STATE, _LAW, _PROBES = ("checkpoint", 3), ("checkpoint law", 1), ("checkpoint probes", 1)
#: What version 2 added to a level's entry, with the values that stand in when version 1 is read.
_SINCE_VERSION_2: dict[str, Any] = {"details": None, "probes": None, "standard_rule": True}
#: The same for version 3. Earlier releases had other rules for some rough data and in time.
_SINCE_VERSION_3: dict[str, Any] = {"earlier_rules": True}
_OUR_FILES = re.compile(
    r"(law|probes)-\d+-[0-9a-f]{8}\.npz"
    r"|\.(state|(law|probes)-[-0-9a-f]+)\.npz\.[0-9a-f]{8}\.partial"
)
Header = dict[str, Any]
_PROGRESS = ("target", "batches", "setup_seconds", "sampling_seconds")
_MOMENTS = ("mean", "m2", "m3", "m4", "low", "high", "scramblings")
Samples = list[tuple[int, np.ndarray, float]]  # each with its functional's number and value


@dataclass
class _Record:
    """What identifies a term, and its files. What is None has yet to be made."""

    fingerprint: Fingerprint
    details: Fingerprint | None = None
    probes: Probes | None = None
    law_file: str | None = None
    probes_file: str | None = None
    has_earlier_rules: bool = False


class Checkpoint:
    """Keeps an estimator in a folder. Rank 0 does all reading and writing."""

    def __init__(
        self, folder: archive.PathLike, estimator: Estimator, goal: Header, settings: Header
    ) -> None:
        """``goal`` holds the call's ``rmse`` and ``samples``, and ``settings`` its choices."""
        self._folder, self._estimator, self._goal = Path(folder), estimator, goal
        self._state = self._folder / "state.npz"
        self._records: dict[Term, _Record] = {}  # on the ranks that look after a term
        self._recorders: dict[Term, list[ExtremeRecorder]] = {}
        self._settings = settings | {"functional": [f._describe() for f in estimator.functionals]}
        self._given = given_fingerprint(estimator.levels.question)

    @contextmanager
    def attached(self, seed: int | None, most_levels: float) -> Iterator[None]:
        """A block in which this job owns the folder, and the estimator is restored and saved."""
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

    def _refuse(self, cause: str) -> InputError:
        return InputError(
            f"the checkpoint {self._folder} belongs to another run: {cause}. It was left as it is. "
            "Repeat the call that made it, or give another folder."
        )

    def _watch(self, term: Term) -> list[ExtremeRecorder]:
        """Have the term's samples pass by recorders from now on."""
        recorders = [ExtremeRecorder(evaluate) for evaluate in term.evaluators[0]]
        term.evaluators[0] = [*recorders]
        return recorders

    def _evaluators(self, term: Term) -> list[Evaluator]:
        """The functionals of whole samples."""
        here = term.sampler.here
        return [
            partial(lambda evaluate, fields: evaluate(fields[:, here]), evaluate)
            for evaluate in self._estimator.evaluators(term.sampler.level)
        ]

    def _save(self) -> None:
        """Bring the folder up to date."""
        comm, terms = self._estimator.comm, self._estimator.terms
        self._recorders = {t: self._recorders.get(t) or self._watch(t) for t in terms}
        self._records = {t: self._records[t] for t in terms if t in self._records}
        for term, recorders in self._recorders.items():
            mine = [
                (k, term.sampler.whole(sample[None])[0], value)
                for k, each in enumerate(recorders)
                for sample, value in each.report()
            ]
            news = [found for theirs in term.sampler.lanes(comm).gather(mine) for found in theirs]
            term.sampler.level.operators.once(comm, partial(self._update_record, term, news))
        comm.on_root(self._write)

    def _write(self) -> None:
        estimator, levels, arrays = self._estimator, [], dict[str, np.ndarray]()
        for term, record in self._records.items():
            level = {name: getattr(term, name) for name in _PROGRESS} | {
                "count": term.statistics.count
            }
            level |= {"fingerprint": record.fingerprint, "details": record.details}
            sampler, level["earlier_rules"] = term.sampler, record.has_earlier_rules
            level |= {"tol": sampler.tol, "standard_rule": not sampler.level.operators.effort}
            levels.append(level | {"file": record.law_file, "probes": record.probes_file})
            arrays |= {f"{name}{term.index}": getattr(term.statistics, name) for name in _MOMENTS}
            arrays[f"truncation_bias{term.index}"] = term.truncation_bias
        header = {
            "settings": self._settings,
            "goal": self._goal,
            "seed": estimator.seed,
            "tol": estimator.tol,
            "gridded": estimator.levels.representation.gridded,
            "given": self._given,
        }
        archive.write(self._state, *_STATE, header | {"levels": levels}, arrays)
        in_use = {level[name] for level in levels for name in ("file", "probes")}
        for path in self._folder.iterdir():
            if _OUR_FILES.fullmatch(path.name) and path.name not in in_use:
                path.unlink(missing_ok=True)

    def _update_record(self, term: Term, samples: Samples) -> None:
        """Make and write whatever the term's record lacks."""
        level, evaluators = term.sampler.level, self._evaluators(term)
        record = self._records.get(term) or _Record(level_fingerprint(level))
        record.details = record.details or level_details(level)
        record.probes = record.probes or Probes.survey(term, evaluators)
        added = [record.probes.include(k, evaluators[k], x, value) for k, x, value in samples]
        if record.probes_file is None or any(added):
            name = f"probes-{term.index}"
            record.probes_file = self._write_part(name, _PROBES, *record.probes.stored())
        if record.law_file is None and (stored := term.sampler.stored()):
            about, arrays = stored
            record.law_file = self._write_part(f"law-{term.index}", _LAW, {"about": about}, arrays)
        self._records[term] = record

    def _write_part(
        self, stem: str, kind: tuple[str, int], header: dict[str, Any], arrays: dict[str, Any]
    ) -> str:
        file = f"{stem}-{secrets.token_hex(4)}.npz"
        if self._estimator.comm.is_root:
            archive.write(self._folder / file, *kind, header | {"file": file}, arrays)
        else:  # the others supply their rows
            deque(chain(*(arrays[name] for name in arrays if has_rows(name))), maxlen=0)
        return file

    @contextmanager
    def _reading_part(
        self, file: str, kind: tuple[str, int], *fits: archive.Fits
    ) -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray]]]:
        with archive.reading(self._folder / file, *kind, *fits) as (header, arrays):
            if header["file"] != file:
                raise InputError(f"{self._folder / file} is damaged: it holds {header['file']}")
            yield header, arrays

    def _read_state(self, seed: int | None) -> tuple[dict[str, Any], dict[str, np.ndarray]] | None:
        if not self._state.exists():
            if any(self._folder.glob("law-[1-9]*.npz")):  # the state is written before level 1
                raise InputError(f"the checkpoint {self._folder} is damaged: it lacks state.npz")
            return None
        with archive.reading(self._state, *_STATE) as (header, arrays):
            for version, added in (2, _SINCE_VERSION_2), (3, _SINCE_VERSION_3):
                if header["version"] < version:
                    header["levels"] = [added | level for level in header["levels"]]
            stored = header["settings"] | {"seed": header["seed"]}
            for name, value in (self._settings | ({} if seed is None else {"seed": seed})).items():
                if stored[name] != value:
                    raise self._refuse(f"its {name} is {stored[name]!r}, not {value!r}")
            if first_difference(header.get("given", {}), self._given):
                raise self._refuse("it was made with other observations")
            counts = [level["count"] for level in header["levels"]]
            wanted = self._goal["samples"] if header["goal"] != self._goal else None
            if wanted and any(have > want for have, want in zip(counts, wanted, strict=False)):
                raise self._refuse(f"it has the samples {counts}, which is more than {wanted}")
            for index, level in enumerate(header["levels"]):
                _ = [arrays[f"{name}{index}"] for name in (*_MOMENTS, "truncation_bias")]
                _ = [
                    level[name]
                    for name in ("tol", *_PROGRESS, *_SINCE_VERSION_2, *_SINCE_VERSION_3)
                ]
            return header, arrays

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

    def _require_unchanged(self, part: str | None, index: int) -> None:
        if part:
            raise self._refuse(f"it was made with a different {part} (on level {index})")

    def _check_problem(self, discrete: Discretisation, level: dict[str, Any], index: int) -> None:
        for name, take in (("fingerprint", level_fingerprint), ("details", level_details)):
            if level[name] is not None and first_difference(level[name], current := take(discrete)):
                compare = partial(first_difference, level[name], current, load_roundings(discrete))
                slack = level["earlier_rules"] * error_of_earlier_rules(discrete)
                self._require_unchanged(compare(slack), index)
                if part := compare():
                    self._estimator.comm.warn(
                        f"the checkpoint {self._folder} is from an earlier release, which "
                        f"integrated this data by other rules. Its {part} on level {index} agrees "
                        f"with this problem's only to their error, a relative {slack:.1g}. Its "
                        "work is kept. If you have changed the problem, give another folder."
                    )

    def _check_functionals(self, term: Term, level: dict[str, Any]) -> None:
        """Refuse other functionals than the stored ones, or else take over the level's record."""
        fingerprint, evaluators = dict(level["fingerprint"]), self._evaluators(term)
        probes, changed, may_hide_a_change = None, None, False
        if level["probes"] is not None:
            probes = term.sampler.level.space.comm.on_root(
                partial(self._read_probes, level["probes"])
            )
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
            fingerprint,
            level["details"],
            probes,
            level["file"],
            level["probes"],
            level["earlier_rules"],
        )

    def _restore(self, seed: int | None, most_levels: float) -> None:
        """Put the stored terms on the empty estimator. Without a ``seed``, take the stored one."""
        estimator, comm = self._estimator, self._estimator.comm
        if (state := comm.on_root(lambda: self._read_state(seed))) is None:
            return
        header, arrays = state
        if len(header["levels"]) > most_levels:
            raise self._refuse(f"it has {len(header['levels'])} levels, not at most {most_levels}")
        estimator.seed, estimator.tol = header["seed"], header["tol"]
        estimator.levels.representation = Representation(tuple(header.get("gridded", ())))
        for index, level in enumerate(header["levels"]):
            if level["standard_rule"]:
                estimator.levels.use_standard_rule(index)
            discrete = estimator.levels[index]
            discrete.operators.once(comm, partial(self._check_problem, discrete, level, index))
            stored = level["file"] and self._read_law(level["file"], discrete.space)
            term = estimator.append(level["tol"], stored)
            for name in _PROGRESS:
                setattr(term, name, level[name])
            term.statistics = Statistics(
                level["count"], *(arrays[f"{name}{index}"] for name in _MOMENTS)
            )
            term.truncation_bias = arrays[f"truncation_bias{index}"]
            if header["goal"] != self._goal and term.statistics.count > 1:
                term.target = term.statistics.count
            self._recorders[term] = self._watch(term)
            discrete.operators.once(comm, partial(self._check_functionals, term, level))
