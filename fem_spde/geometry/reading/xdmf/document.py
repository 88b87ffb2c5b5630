"""The XML of an XDMF file: its includes and references, and the arrays that it points to."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ....errors import InputError
from ...hdf5 import read_dataset

_DEEPEST = 32  # includes or references in a row, beyond which they are taken to go round
_STEP = re.compile(r"(//?)(\*|\w+)((?:\[[^\]]*\])*)")


def setting(node: Element, *names: str, default: str = "") -> str:
    """The value, in lower case, of the first of the XML attributes ``names`` that a node has."""
    return (
        next((node.attrib[name] for name in names if name in node.attrib), default).strip().lower()
    )


class Documents:
    """A file and those that it includes. Only what is asked for is resolved."""

    def __init__(self, path: Path) -> None:
        self._roots, self._files = dict[Path, Element](), dict[Element, Path]()
        self.root = self._parsed(path)

    def _parsed(self, path: Path) -> Element:
        if (path := path.resolve()) not in self._roots:
            if not path.is_file():
                raise InputError(f"it includes {path}, which is missing")
            try:
                self._roots[path] = ElementTree.fromstring(path.read_bytes().lstrip())
            except (ElementTree.ParseError, LookupError, ValueError) as error:
                which = path.name if self._roots else "the file"
                raise InputError(f"{which} is truncated, or is not XML ({error})") from None
            self._files |= dict.fromkeys(self._roots[path].iter(), path)
        return self._roots[path]

    def children(self, parent: Element, *tags: str) -> Iterator[Element]:
        """The children with one of the tags, after includes and references have been followed."""
        for child in parent:
            if child.tag in tags or child.tag.endswith("include"):
                yield from (node for node in self._targets(child) if node.tag in tags)

    def child(self, parent: Element, tag: str) -> Element | None:
        """The first of the ``children`` with a tag."""
        return next(self.children(parent, tag), None)

    def _targets(self, node: Element, depth: int = 0) -> Iterator[Element]:
        """The nodes that an include or a reference stands for, or else the node itself.

        An include may have any namespace, since dolfinx misspells that of XInclude.
        """
        file, reference = self._files[node], node.get("Reference")
        if node.tag.endswith("include"):
            file = file.parent / node.get("href", "") if node.get("href") else file
            pointer = node.get("xpointer", "/*").removeprefix("xpointer(")
            pointer = pointer.removesuffix(")") if "element(" not in pointer else _as_path(pointer)
        elif reference is not None:
            pointer = (node.text or "").strip() if reference.upper() == "XML" else reference
        else:
            yield node
            return
        found = _select(self._parsed(file), pointer)
        # dolfinx refers to a Geometry even in a file of tags alone, whose points are in another.
        if depth > _DEEPEST or not (found or pointer.endswith("/Geometry")):
            raise InputError(f"it refers to {pointer} in {file.name}, which cannot be found")
        for each in found:
            yield from self._targets(each, depth + 1)

    def item(self, owner: Element) -> Element:
        """The DataItem of a topology, a geometry, an attribute or a set."""
        if (item := self.child(owner, "DataItem")) is None:
            raise InputError(f"its {owner.tag} has no DataItem, and cannot be read here")
        return item

    def array(self, item: Element, what: str) -> np.ndarray:
        """A DataItem's values in its shape, as integers if they are stored as such."""
        form, text = setting(item, "Format", default="XML"), (item.text or "").strip()
        kind = setting(item, "ItemType", "Type", default="Uniform")
        if form not in ("xml", "hdf") or kind != "uniform" or setting(item, "Major") == "column":
            raise InputError(
                f"its {what} is a DataItem {item.attrib}, but only plain data in the format XML or "
                "HDF can be read"
            )
        shape = shape_of(item, what)
        if form == "hdf":
            file, _, dataset = text.rpartition(":")
            path = self._files[item].parent / file.strip().replace("\\", "/")
            return read_dataset(path, dataset.strip(), shape).reshape(shape)
        try:
            number = float if re.search(r"[^-+\d\s]", text) else int
            return np.array(text.split(), dtype=number).reshape(shape)
        except (ValueError, OverflowError) as error:
            raise InputError(f"its {what} is damaged: {error}") from None


def shape_of(item: Element, what: str) -> tuple[int, ...]:
    """The Dimensions of a DataItem."""
    sizes = item.get("Dimensions", "").split()
    if not sizes or not all(map(str.isdecimal, sizes)) or math.prod(map(int, sizes)) > 2**48:
        raise InputError(f"its {what} has missing or wrong Dimensions")
    return tuple(map(int, sizes))


def _as_path(pointer: str) -> str:
    """The XPath for a pointer such as element(/1/2), which counts children."""
    return "".join(f"/*[{number}]" for number in re.findall(r"\d+", pointer))


def _select(root: Element, path: str) -> list[Element]:
    """The nodes at an XPath. ElementTree's own search lacks two kinds of test that writers use."""
    (document := Element("")).append(root)
    nodes = [document]
    if _STEP.sub("", path):
        raise InputError(f"its reference {path} is of a kind that cannot be followed here")
    for slashes, tag, tests in _STEP.findall(path):
        parents = nodes if slashes == "/" else [each for node in nodes for each in node.iter()]
        nodes = []
        for parent in parents:
            found = [child for child in parent if tag in ("*", child.tag)]
            for test in re.findall(r"\[([^\]]*)\]", tests):
                found = _passing(found, test.strip())
            nodes += found
    return nodes


def _passing(nodes: list[Element], test: str) -> list[Element]:
    """The nodes that pass an XPath predicate: a position, an attribute's value, or some tags."""
    if test.isdecimal():
        return nodes[int(test) - 1 : int(test)]
    if equal := re.fullmatch(r"@(\w+)\s*=\s*([\"'])(.*)\2", test):
        return [node for node in nodes if node.get(equal[1]) == equal[3]]
    if re.fullmatch(r"self::\w+(\s+or\s+self::\w+)*", test):
        tags = re.findall(r"self::(\w+)", test)
        return [node for node in nodes if node.tag in tags]
    raise InputError(f"its reference with [{test}] is of a kind that cannot be followed here")
