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


def write_atomically(path: str | os.PathLike[str], text: str) -> None:
    """Replace the file at `path` in one step. A reader sees the old content or the new, never a part."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {os.fspath(path)!r}: its folder does not exist")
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


#: A default model takes under 1 MB. Reading takes about ten times a file's size in memory.
MAX_BYTES = 2**30
#: The first 4 kB tell a foreign file, which is then not read.
_GLANCE = 4096
_OPENED_BY = {"model": "the load_model of a classifier", "pilot": "Pilot.load_model"}


def _plain(value: Any) -> Any:
    if isinstance(value, (np.generic, np.ndarray)):
        return value.tolist()
    raise ValueError(f"cannot save the model: {value!r}, among its labels or parameters, is not text or a number")


def _checksum(model: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(model, sort_keys=True).encode()).hexdigest()


def _check_size(size: int, subject: str) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{subject} {size:,} bytes, over the limit of {MAX_BYTES:,} for a model file; use fewer or smaller trees"
        )


@dataclass(frozen=True)
class FileFormat:
    """A `kind` of file, "model" or "pilot", and the `version` that is written. All earlier ones are read."""

    kind: str
    version: int

    def write(self, model: dict[str, Any], path: str | os.PathLike[str]) -> None:
        """Replace the file at `path` in one step."""
        model = json.loads(json.dumps(model, default=_plain))
        envelope = {"format": f"gbm_tailored.{self.kind}", "version": self.version, "sha256": _checksum(model)}
        text = json.dumps(envelope | {"model": model})
        _check_size(len(text), "the model would take")
        write_atomically(path, text)

    def read(self, path: str | os.PathLike[str]) -> dict[str, Any]:
        """Return what `write` was given, or say what is wrong with the file."""
        name, document = repr(os.fspath(path)), self._parse(path)
        found = document.get("format") if isinstance(document, dict) else None
        if found != f"gbm_tailored.{self.kind}":
            remedy = [f"; open it with {call}" for kind, call in _OPENED_BY.items() if found == f"gbm_tailored.{kind}"]
            raise ValueError(f"{name} is not a gbm_tailored {self.kind} file{''.join(remedy)}")
        version, model = document.get("version"), document.get("model")
        if isinstance(version, int) and version > self.version:
            raise ValueError(
                f"{name} has format version {version}, newer than this release reads ({self.version}); "
                "upgrade gbm_tailored"
            )
        is_known = version in range(1, self.version + 1) and isinstance(model, dict)
        if not is_known or document.get("sha256") != _checksum(model):
            raise ValueError(f"{name} is damaged: its version or checksum does not match its content")
        return model

    def _parse(self, path: str | os.PathLike[str]) -> Any:
        name = repr(os.fspath(path))
        foreign = f"{name} is not a gbm_tailored {self.kind} file, or is truncated"
        _check_size(Path(path).stat().st_size, f"{name} has")
        with Path(path).open("rb") as file:
            content = file.read(_GLANCE)
            if not content.lstrip().startswith(b"{"):
                raise ValueError(foreign)
            content += file.read(MAX_BYTES)
        try:
            return json.loads(content)
        except (ValueError, RecursionError):
            is_ours = content.startswith(b"{") and b"gbm_tailored." in content[:100]
            raise ValueError(
                f"{name} is truncated or damaged: it is not complete JSON" if is_ours else foreign
            ) from None
