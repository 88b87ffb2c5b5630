"""The syntax of an input file: keyword lines with parameters, data lines, and includes."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

from ....errors import InputError
from ..text import decoded

_DEEPEST = 16  # includes within includes, beyond which they are taken to go round
_SHORTEST = 3  # letters that a keyword may be abbreviated to
#: The keywords that describe a mesh, without their blanks, and the parameters that are understood.
PARAMETERS = {
    "NODE": ("NSET", "SYSTEM", "INPUT"),
    "ELEMENT": ("TYPE", "ELSET", "INPUT"),
    "NSET": ("NSET", "ELSET", "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED", "INPUT"),
    "ELSET": ("ELSET", "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED", "INPUT"),
    "SURFACE": ("NAME", "TYPE", "COMBINE", "INTERNAL", "TRIM", "PROPERTY", "INPUT"),
    "INCLUDE": ("INPUT",),
    "PART": ("NAME",),
    "ENDPART": (),
    "INSTANCE": ("NAME", "PART", "INSTANCE", "LIBRARY"),
    "ENDINSTANCE": (),
}
#: The keywords that make, move or take over nodes or elements, and which are not followed.
GENERATORS = (
    "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "IMPORT", "IMPERFECTION",
    "SYMMETRICMODELGENERATION", "PARAMETERSHAPEVARIATION",
)  # fmt: skip
#: The keywords that change the mesh for Abaqus's analysis, and what they do.
ALTERATIONS = {
    "TIE": "joins surfaces that share no nodes",
    "EMBEDDEDELEMENT": "joins elements that share no nodes",
    "MODELCHANGE": "removes or adds elements during the analysis",
    "ADJUST": "moves nodes onto a surface",
    "REFINEMESH": "refines the mesh",
}
_KEYWORDS = (*PARAMETERS, *GENERATORS, *ALTERATIONS, "STEP", "SOLIDSECTION", "SHELLSECTION")
_OTHER_KEYWORDS = ("PARAMETER",)  # which are no abbreviation of ours
_WORD = re.compile(r'(?:^|,)((?:"[^"]*"|[^,])*)')


@dataclass
class Card:
    """A keyword line with its data lines.

    Attributes:
        keyword: In full, in upper case and without blanks.
        parameters: Their values by their names, which are in the same form.
        lines: The words of each data line.
    """

    keyword: str
    parameters: dict[str, str] = field(default_factory=dict)
    lines: list[list[str]] = field(default_factory=list)

    @property
    def words(self) -> list[str]:
        """The words of all data lines that are not empty."""
        return [word for line in self.lines for word in line if word]

    def __getitem__(self, name: str) -> str:
        if not self.parameters.get(name):
            raise InputError(f"the file is damaged: a *{self.keyword} lacks its {name}=")
        return self.parameters[name]

    def choice(self, name: str, choices: tuple[str, ...]) -> str:
        """A parameter's value in full, if it is among the choices. The first is the default."""
        return in_full(self.parameters.get(name) or choices[0], choices)

    @property
    def known_parameters(self) -> tuple[str, ...]:
        """The names of the parameters that are understood for this keyword."""
        is_section = self.keyword.endswith("SECTION")
        return ("ELSET", "MATERIAL") if is_section else PARAMETERS.get(self.keyword, ())

    def add_parameters(self, words: list[str]) -> None:
        """Take in words of the form name or name=value."""
        for name, _, value in (word.partition("=") for word in words if word):
            self.parameters[in_full(name, self.known_parameters)] = value.strip()


def in_full(word: str, known: Collection[str]) -> str:
    """Expand an abbreviation to the one ``known`` word that starts with it, if there is just one.

    The result has no blanks, and is in upper case.
    """
    word = "".join(word.split()).upper()
    longer = [each for each in known if each.startswith(word)]
    return longer[0] if len(longer) == 1 else word


def _words(line: str) -> list[str]:
    """The words between the commas that are outside quotes, without the quotes."""
    line = line.rstrip(", \t")
    if '"' not in line:
        return [word.strip() for word in line.split(",")]
    return [word.strip().replace('"', "") for word in _WORD.findall(line)]


def _card(line: str) -> Card:
    word, *parameters = _words(line)
    keyword = in_full(word, ())
    if len(keyword) >= _SHORTEST and keyword not in _OTHER_KEYWORDS:
        # *PAR is *PART, since the other keywords that start so are not abbreviated in practice.
        keyword = in_full(in_full(keyword, PARAMETERS), _KEYWORDS)
    card = Card(keyword)
    card.add_parameters(parameters)
    return card


def _holds_parameters(card: Card, line: str) -> bool:
    """Whether a line goes on with the parameters of a keyword line that ended in a comma."""
    flags = {"GENERATE", "INTERNAL", "UNSORTED"} & set(card.known_parameters)
    words = _words(line)
    return "=" in line or all(len(w) >= _SHORTEST and in_full(w, flags) in flags for w in words)


def read_cards(job: Path) -> list[Card]:
    """The cards of a file, with those of the files that it includes in their places."""
    cards = list[Card]()

    def finish(card: Card, path: Path, depth: int) -> None:
        """Keep a card whose keyword line is complete, and read any file that it includes."""
        if card.keyword != "INCLUDE":
            cards.append(card)
        if card.keyword == "INCLUDE" or (card.keyword in PARAMETERS and "INPUT" in card.parameters):
            name = card["INPUT"].replace("\\", "/")
            # Abaqus counts a name from the job's folder, and some other programs from the file's.
            places = [folder / name for folder in (job.parent, path.parent)]
            included = next((place for place in places if place.is_file()), None)
            if included is None or depth == _DEEPEST:
                raise InputError(f"it includes {places[0]}, which is missing or includes itself")
            read(included, depth + 1)

    def read(path: Path, depth: int) -> None:
        stripped = map(str.strip, decoded(path.read_bytes()).split("\n"))
        lines = [line for line in stripped if line and not line.startswith("**")]
        card = None  # the card whose keyword line may still go on
        for previous, line in pairwise(["", *lines]):
            if card and previous.endswith(",") and line[0] != "*" and _holds_parameters(card, line):
                card.add_parameters(_words(line))
                continue
            if card:
                finish(card, path, depth)
                card = None
            if line[0] == "*":
                card = _card(line[1:])
            elif cards:
                cards[-1].lines.append(_words(line))
            else:
                raise InputError("unknown format: an .inp file of Abaqus starts with a *keyword")
        if card:
            finish(card, path, depth)

    read(job, depth=0)
    return cards
