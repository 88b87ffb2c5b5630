"""Decoding text files as any editor saves them, and parsing their numbers."""

import codecs
import re

import numpy as np

from ...errors import InputError


def decoded(data: bytes) -> str:
    """The text with Unix line ends, from UTF-8, UTF-16, UTF-32 or else Windows' code page."""
    wide = {
        codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32",
        codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
    }  # fmt: skip
    encoding = next((name for mark, name in wide.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252" if encoding == "utf-8-sig" else encoding, errors="replace")
    return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")


def numbers(words: list[str], what: str) -> np.ndarray:
    """Parse words as finite floats. ``what`` names their place in the file, for messages.

    As in Fortran, an exponent may have the letter D, or no letter.
    """
    text = re.sub(r"[-+](?<=[\d.].)", r"e\g<0>", " ".join(words).lower().replace("d", "e"))
    try:
        values = np.array(text.split(), dtype=float)
    except ValueError as error:
        raise InputError(f"the file is damaged in {what} ({error})") from None
    if not np.isfinite(values).all():
        raise InputError(f"the file is damaged: there is NaN or infinity in {what}")
    return values


def whole(values: np.ndarray, what: str) -> np.ndarray:
    """The values as int64. Each must be a whole number that a float holds exactly."""
    if (values != values.round()).any() or (np.abs(values) > 2**53).any():
        raise InputError(f"the file is damaged: {what} must have whole numbers")
    return values.astype(np.int64)
