"""The checkpoint of a multilevel estimate. docs/storage.md describes the format.

A level's law is written once, under a name of its own. The small state file is replaced after
every round of sampling, and only names laws that are already on disk. So whenever the process is
killed, the folder holds a state from which the run can go on.
"""

import re
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import fields
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, StorageError
from ..estimation.functionals import BaseFunctional
from ..estimation.ladder import Ladder
from ..estimation.tally import Tally
from ..estimation.term import Term
from ..moments.law import Law
from ..sampling.coupling import Coupling
from . import archive
from .fingerprint import Fingerprint, first_difference, functional_fingerprint, level_fingerprint
from .lock import locked

_STATE, _LAW, _VERSION = "checkpoint", "checkpoint law", 1
_OUR_FILES = re.compile(
    r"law-\d+-[0-9a-f]{8}\.npz|\.(state|law-[-0-9a-f]+)\.npz\.[0-9a-f]{8}\.partial"
)
_LAW_ARRAYS = ("mean", "factor", "variances")
_PROGRESS = ("tol", "target", "batches", "setup_seconds", "sampling_seconds")
_MOMENTS = ("mean", "m2", "m3", "m4", "low", "high", "scramblings")


class Checkpoint:
    """Keeps a ladder in a folder. Rank 0 does all reading and writing."""

    def __init__(self, folder: archive.PathLike, ladder: Ladder, goal: dict[str, Any]) -> None:
        """``goal`` holds the call's ``rmse`` and ``samples``."""
        self._folder, self._ladder, self._goal = Path(folder), ladder, goal
        self._state = self._folder / "state.npz"
        #: For each term, on rank 0: its law's file and its fingerprint.
        self._records: dict[Term, tuple[str | None, Fingerprint]] = {}
        job = ladder.job
        self._settings = {name: getattr(job.options, name) for name in ("method", "solver", "tol")}
        self._settings |= {"sampler": job.sampler, "coupling": job.coupling}
        self._settings["functional"] = [_describe(functional) for functional in job.functionals]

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

    @contextmanager
    def attached(self, seed: int | None, most_levels: float) -> Iterator[None]:
        """A block in which the folder is this job's alone, and the ladder is restored and saved."""
        with ExitStack() as stack:
            self._ladder.team.on_root(lambda: stack.enter_context(locked(self._make_folder())))
            self._restore(seed, most_levels)
            self._ladder.save = self._save
            yield

    def _refuse(self, cause: str) -> InputError:
        return InputError(
            f"the checkpoint {self._folder} belongs to another run: {cause}. It was left as it is. "
            "Repeat the call that made it, or give another folder."
        )

    def _write(self) -> None:
        ladder, levels, arrays = self._ladder, [], dict[str, np.ndarray]()
        self._records = {t: self._records.get(t) or self._record(t) for t in ladder.terms}
        for term, (file, fingerprint) in self._records.items():
            progress = {name: getattr(term, name) for name in _PROGRESS}
            levels.append(
                progress | {"count": term.tally.count, "file": file, "fingerprint": fingerprint}
            )
            arrays |= {f"{name}{term.index}": getattr(term.tally, name) for name in _MOMENTS}
            arrays[f"truncation_bias{term.index}"] = term.truncation_bias
        header = {
            "settings": self._settings,
            "goal": self._goal,
            "seed": ladder.seed,
            "tol": ladder.tol,
        }
        archive.write(self._state, _STATE, _VERSION, header | {"levels": levels}, arrays)
        in_use = {file for file, _ in self._records.values()}
        for path in self._folder.iterdir():
            if _OUR_FILES.fullmatch(path.name) and path.name not in in_use:
                path.unlink(missing_ok=True)

    def _record(self, term: Term) -> tuple[str | None, Fingerprint]:
        law, file = term.law, None
        if isinstance(law, Law):  # a path scheme is cheap to set up again
            file = f"law-{term.index}-{secrets.token_hex(4)}.npz"
            arrays = {name: getattr(law, name) for name in _LAW_ARRAYS}
            if term.coupling is not None:
                arrays |= {f"coupling_{name}": array for name, array in vars(term.coupling).items()}
            about = {"error": law.error, "method": law.method, "solver": law.solver}
            archive.write(
                self._folder / file, _LAW, _VERSION, {"about": about, "file": file}, arrays
            )
        return file, level_fingerprint(law.system) | functional_fingerprint(term)

    def _save(self) -> None:
        """Bring the folder up to date."""
        self._ladder.team.on_root(self._write)

    def _read_state(self, seed: int | None) -> tuple[dict[str, Any], dict[str, np.ndarray]] | None:
        if not self._state.exists():
            if any(self._folder.glob("law-[1-9]*.npz")):  # the state is written before level 1
                raise InputError(f"the checkpoint {self._folder} is damaged: it lacks state.npz")
            return None
        with archive.reading(self._state, _STATE, _VERSION) as (header, arrays):
            stored = header["settings"] | {"seed": header["seed"]}
            for name, value in (self._settings | ({} if seed is None else {"seed": seed})).items():
                if stored[name] != value:
                    raise self._refuse(f"its {name} is {stored[name]!r}, not {value!r}")
            counts = [level["count"] for level in header["levels"]]
            wanted = self._goal["samples"] if header["goal"] != self._goal else None
            if wanted and any(have > want for have, want in zip(counts, wanted, strict=False)):
                raise self._refuse(f"it has the samples {counts}, which is more than {wanted}")
            for index in range(len(counts)):
                _ = [arrays[f"{name}{index}"] for name in (*_MOMENTS, "truncation_bias")]
            return header, arrays

    def _read_law(self, file: str) -> tuple[dict[str, Any], Coupling | None]:
        with archive.reading(self._folder / file, _LAW, _VERSION) as (header, arrays):
            if header["file"] != file:
                raise InputError(f"{self._folder / file} is damaged: it holds {header['file']}")
            coupling = None
            if not file.startswith("law-0-"):
                coupling = Coupling(*(arrays[f"coupling_{f.name}"] for f in fields(Coupling)))
            return {name: arrays[name] for name in _LAW_ARRAYS} | header["about"], coupling

    def _require_same(self, stored: Fingerprint, current: Fingerprint, index: int) -> None:
        if part := first_difference({name: stored[name] for name in current}, current):
            raise self._refuse(f"it was made with a different {part} (on level {index})")

    def _restore(self, seed: int | None, most_levels: float) -> None:
        """Put the stored terms on the empty ladder. Without a ``seed``, take the stored one."""
        ladder, team = self._ladder, self._ladder.team
        if (state := team.on_root(lambda: self._read_state(seed))) is None:
            return
        header, arrays = state
        if len(header["levels"]) > most_levels:
            raise self._refuse(f"it has {len(header['levels'])} levels, not at most {most_levels}")
        ladder.seed, ladder.tol = header["seed"], header["tol"]
        for index, level in enumerate(header["levels"]):
            system, stored = ladder.rung(index).system, level["fingerprint"]
            self._require_same(stored, team.on_root(partial(level_fingerprint, system)), index)
            if level["file"] is None:
                term = ladder.append(ladder.paths(level["tol"]), None, level["tol"])
            else:
                law, coupling = team.on_root(partial(self._read_law, level["file"]))
                term = ladder.append(Law(system, **law), coupling, level["tol"])
            self._require_same(stored, team.on_root(partial(functional_fingerprint, term)), index)
            for name in _PROGRESS:
                setattr(term, name, level[name])
            term.tally = Tally(level["count"], *(arrays[f"{name}{index}"] for name in _MOMENTS))
            term.truncation_bias = arrays[f"truncation_bias{index}"]
            if header["goal"] != self._goal and term.tally.count > 1:
                term.target = term.tally.count
            self._records[term] = level["file"], stored


def _describe(functional: BaseFunctional) -> str:
    """Its kind, and those of its parameters that are numbers."""
    values: list[Any] = list(vars(functional).values())
    numbers = [
        np.array(v, dtype=float, ndmin=1).tolist() for v in values if isinstance(v, Real | tuple)
    ]
    return type(functional).__name__ + "".join(map(str, numbers))
