"""Saved files. Each is one JSON object with a format, a version and a checksum, and holds no pickle."""

from __future__ import annotations

import hashlib
import json
import os
import shutil
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .types import FilePath

#: A default model takes under 1 MB. Reading takes about ten times a file's size in memory.
MAX_BYTES = 2**30
#: A file that does not open as JSON within these first bytes is not read further.
_HEAD_BYTES = 4096
_PREFIX = "gbm_tailored."
#: The call that opens each format.
_OPENED_BY = {
    "gbm_tailored.model": "the load_model of a classifier",
    "gbm_tailored.pilot": "Pilot.load_model",
}


def write_atomically(path: FilePath, text: str) -> None:
    """Replace the file at `path` in one step. A reader sees the old content or the new, never a part."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {_quoted(path)}: its folder does not exist")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("x", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


@dataclass(frozen=True)
class FileFormat:
    """A `kind` of file, "model" or "pilot", and the `version` that is written. All earlier versions are read."""

    kind: str
    version: int

    @property
    def name(self) -> str:
        return _PREFIX + self.kind

    def write(self, model: dict[str, Any], path: FilePath) -> None:
        """Save `model` at `path`, replacing any file there in one step."""
        as_read = json.loads(json.dumps(model, default=_numpy_to_json))
        document = {
            "format": self.name,
            "version": self.version,
            "sha256": _checksum(as_read),
            "model": as_read,
        }
        text = json.dumps(document)
        _check_size(len(text), "the model would take")
        write_atomically(path, text)

    def read(self, path: FilePath) -> dict[str, Any]:
        """Return the model that `write` was given, or raise an error that says what is wrong with the file."""
        document = self._parse(path)
        self._check_format(document, path)

        version = document.get("version")
        if isinstance(version, int) and version > self.version:
            raise ValueError(
                f"{_quoted(path)} has format version {version}, newer than this release reads ({self.version}); "
                "upgrade gbm_tailored"
            )
        model = document.get("model")
        is_known = version in range(1, self.version + 1) and isinstance(model, dict)
        if not is_known or document.get("sha256") != _checksum(model):
            raise ValueError(f"{_quoted(path)} is damaged: its version or checksum does not match its content")
        return model

    def _check_format(self, document: object, path: FilePath) -> None:
        found = document.get("format") if isinstance(document, dict) else None
        if found == self.name:
            return
        message = f"{_quoted(path)} is not a gbm_tailored {self.kind} file"
        if str(found) in _OPENED_BY:
            message += f"; open it with {_OPENED_BY[str(found)]}"
        raise ValueError(message)

    def _parse(self, path: FilePath) -> Any:
        """Return the JSON value in a file."""
        foreign = f"{_quoted(path)} is not a gbm_tailored {self.kind} file, or is truncated"
        _check_size(Path(path).stat().st_size, f"{_quoted(path)} has")
        with Path(path).open("rb") as file:
            content = file.read(_HEAD_BYTES)
            if not content.lstrip().startswith(b"{"):
                raise ValueError(foreign)
            content += file.read(MAX_BYTES)
        try:
            return json.loads(content)
        except (ValueError, RecursionError):
            is_ours = content.startswith(b"{") and _PREFIX.encode() in content[:100]
            damaged = f"{_quoted(path)} is truncated or damaged: it is not complete JSON"
            raise ValueError(damaged if is_ours else foreign) from None


def _quoted(path: FilePath) -> str:
    return repr(os.fspath(path))


def _numpy_to_json(value: object) -> object:
    if isinstance(value, (np.generic, np.ndarray)):
        return value.tolist()
    raise ValueError(f"cannot save the model: {value!r}, among its labels or parameters, is not text or a number")


def _checksum(model: dict[str, Any]) -> str:
    text = json.dumps(model, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def _check_size(size: int, subject: str) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{subject} {size:,} bytes, over the limit of {MAX_BYTES:,} for a model file; use fewer or smaller trees"
        )
