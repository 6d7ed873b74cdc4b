"""The saved file, which docs/saved-fits.md specifies: JSON with a version and a checksum."""

import hashlib
import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fwlearn.errors import DataError
from fwlearn.inference.dependence import Dependence
from fwlearn.store.codec import decode, encode
from fwlearn.store.migrations import VERSION, migrated
from fwlearn.store.records import FollowUps, Result
from fwlearn.store.rules import Decision

FORMAT = "fwlearn-fit"


def _checksum(content: Any, version: int) -> str:
    """The first two versions left their number out. `migrated` notices if it was lowered."""
    content = content | {"version": version} if version > 2 else content
    canonical = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(canonical.encode()).hexdigest()


@dataclass(frozen=True)
class Saved:
    """One fit under the key None, or a family's fits, in which `varied` differs."""

    fits: dict[Any, tuple[Result, FollowUps]]
    varied: str | None = None
    dependence: dict[str, Dependence] = field(default_factory=dict)


def to_json(saved: Saved | Decision) -> str:
    content = {"policy": encode(saved)} if isinstance(saved, Decision) else _fits(saved)
    document = {
        "format": FORMAT,
        "version": VERSION,
        "sha256": _checksum(content, VERSION),
        **content,
    }
    return json.dumps(document, allow_nan=False) + "\n"


def _fits(saved: Saved) -> dict[str, Any]:
    fits = [
        {"result": encode(result), "follow_ups": encode(rest)}
        for result, rest in saved.fits.values()
    ]
    content: dict[str, Any] = fits[0]
    if saved.varied is not None:
        keys = [key if isinstance(key, int | float) else str(key) for key in saved.fits]
        content = {"varied": saved.varied, "keys": keys, "fits": fits}
        content["dependence"] = encode(saved.dependence)
    return content


def from_file(path: str | os.PathLike[str]) -> Saved | Decision:
    try:
        document = json.loads(Path(path).expanduser().read_bytes())
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from error
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is truncated, or is not a saved fit: it is not JSON.") from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError(f"{path} is not a saved fit. Fit.save and --out write those.")
    version = document.get("version")
    if type(version) is int and version > VERSION:
        raise DataError(
            f"{path} has format version {version}, from a newer fwlearn; this one reads up to "
            f"version {VERSION}. Upgrade fwlearn."
        )
    altered = DataError(f"{path} was altered or damaged after it was saved. Use the original.")
    content = {
        key: item for key, item in document.items() if key not in ("format", "version", "sha256")
    }
    try:
        if (
            type(version) is not int
            or version < 1
            or document["sha256"] != _checksum(content, version)
        ):
            raise ValueError("The checksum differs.")
        content = migrated(content, version)
        if "policy" in content and isinstance(decision := decode(content["policy"]), Decision):
            return decision
        pairs = zip(content.get("keys", [None]), content.get("fits", [content]), strict=True)
        fits = {key: (decode(own["result"]), decode(own["follow_ups"])) for key, own in pairs}
        dependence = decode(content["dependence"]) if "dependence" in content else {}
    except Exception as error:  # whatever a record, or LightGBM, makes of a wrong value
        raise altered from error
    if {tuple(map(type, pair)) for pair in fits.values()} != {(Result, FollowUps)}:
        raise altered
    return Saved(fits, content.get("varied"), dependence)
