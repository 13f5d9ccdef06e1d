"""The files that the workbench may read, and the two that it may write."""

from __future__ import annotations

import codecs
import os
from collections.abc import Mapping
from pathlib import Path

from hbopt.errors import InputError, Location
from hbopt.files import read_text, write_atomic
from hbopt.netlist.deck import LIBRARY


class OwnFiles:
    """The paths that the study named when it was read from disk. Edits from the page may use no others."""

    def __init__(self) -> None:
        self._paths: set[str] = set()

    def add(self, path: Path) -> None:
        """Note a path that the study names."""
        self._paths.add(os.fspath(path))

    def check(self, path: Path) -> None:
        """Refuse a path that it did not name, unless it is one of hbopt's own libraries."""
        if os.fspath(path) not in self._paths and path.parent != LIBRARY:
            raise InputError(
                f"'{path.name}' is not one of this study's files, and the workbench reads no others; "
                "add the line in your own editor, then press Reload"
            )


class Document:
    """A text file as it was when last read or written."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._raw = self._on_disk()
        self.text = read_text(path)

    def _on_disk(self) -> bytes | None:
        try:
            return self.path.read_bytes()
        except OSError:
            return None

    def _encoded(self, text: str) -> bytes:
        """`text` with the file's own encoding and line ends."""
        raw = self._raw or b""
        for encoding in ("utf-8", "cp1252", "utf-16-le", "utf-16-be"):
            for mark in ("", "\ufeff"):
                for end in ("\n", "\r\n"):
                    try:
                        if (mark + self.text.replace("\n", end)).encode(encoding) == raw:
                            return (mark + text.replace("\n", end)).encode(encoding)
                    except UnicodeEncodeError:
                        continue
        return (codecs.BOM_UTF8 if raw.startswith(codecs.BOM_UTF8) else b"") + text.encode("utf-8", "replace")


def save(drafts: Mapping[Document, str]) -> list[str]:
    """Write the drafts that differ, and return their names. If any file changed meanwhile, write none."""
    for document in drafts:
        if document._on_disk() != document._raw:
            raise InputError(
                "this file has changed on disk since it was read, so nothing was saved; "
                "Download keeps your version, and Reload takes the one on disk",
                Location(str(document.path)),
            )
    changed = {document: text for document, text in drafts.items() if text != document.text}
    for document in changed:
        if not os.access(document.path, os.W_OK):
            raise InputError("this file is read-only, so nothing was saved", Location(str(document.path)))
    for document, text in changed.items():
        raw = document._encoded(text)
        write_atomic(document.path, raw, own=True)
        document._raw, document.text = raw, text
    return [document.path.name for document in changed]
