"""A saved file is JSON with a version and a checksum. docs/saved-fits.md specifies it.

The header is the file's format, version and checksum. Its content is everything else.

A file holds one fit, a policy (a treatment rule), or a family of fits: one for each arm, quantile
or horizon.
"""

import hashlib
import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from fwlearn.errors import DataError
from fwlearn.inference.dependence import Dependence
from fwlearn.store.codec import decode, encode
from fwlearn.store.migrations import VERSION, migrated
from fwlearn.store.records import FollowUps, Result
from fwlearn.store.rules import Decision

FORMAT = "fwlearn-fit"
_HEADER_KEYS = ("format", "version", "sha256")


@dataclass(frozen=True)
class Saved:
    """This is what a file holds for one fit, or for a family of fits.

    fits: each fit's records, under its arm, quantile or horizon. A single fit has the key None.
    varied: what differs among a family's fits, such as "arm". It is None for a single fit.
    dependence: the correlations between the estimates of a family's fits, which a band over all of
        them needs. There is an entry for each quantity that the fits report, such as the average.
    """

    fits: dict[Any, tuple[Result, FollowUps]]
    varied: str | None = None
    dependence: dict[str, Dependence] = field(default_factory=dict)


def to_json(saved: Saved | Decision) -> str:
    """Return the text of the file for a `Saved` (one or more fits) or a `Decision` (a policy)."""
    content = {"policy": encode(saved)} if isinstance(saved, Decision) else _encode_fits(saved)
    document = {
        "format": FORMAT,
        "version": VERSION,
        "sha256": _checksum(content, VERSION),
        **content,
    }
    return json.dumps(document, allow_nan=False) + "\n"


def _encode_fits(saved: Saved) -> dict[str, Any]:
    """Return the content of the file for a fit or a family of fits.

    A family also saves what varies among its fits (such as "arm"), each fit's key (such as the
    arm's name), and the correlations between the fits' estimates ("dependence").
    """
    fits = [
        {"result": encode(result), "follow_ups": encode(follow_ups)}
        for result, follow_ups in saved.fits.values()
    ]
    if saved.varied is None:
        return fits[0]
    return {
        "varied": saved.varied,
        "keys": [key if isinstance(key, int | float) else str(key) for key in saved.fits],
        "fits": fits,
        "dependence": encode(saved.dependence),
    }


def _checksum(content: Any, version: int) -> str:
    """Return the SHA-256 digest of a file's content.

    From format version 3 on, the digest covers the version number too.
    """
    if version > 2:
        content = content | {"version": version}
    canonical = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(canonical.encode()).hexdigest()


def from_file(path: str | os.PathLike[str]) -> Saved | Decision:
    """Read a saved file, or raise a DataError that says what is wrong with it.

    The file may have any format version up to the current one.
    """
    document = _read_document(path)
    try:
        return _decode_content(_current_content(document))
    # Rebuilding a saved object, such as a LightGBM model, from a wrong value may raise any error.
    except Exception as error:
        message = f"{path} was altered or damaged after it was saved. Use the original."
        raise DataError(message) from error


def _read_document(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Parse a file, and check that it is a saved fit that is not from a newer release."""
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
    return document


def _current_content(document: dict[str, Any]) -> Any:
    """Verify a document's checksum, and return its content in today's format."""
    version = document.get("version")
    content = {key: item for key, item in document.items() if key not in _HEADER_KEYS}
    has_version = type(version) is int and version >= 1
    if not has_version or document["sha256"] != _checksum(content, document["version"]):
        raise ValueError("The checksum differs.")
    return migrated(content, document["version"])


def _decode_content(content: dict[str, Any]) -> Saved | Decision:
    """Build the records of a policy, a fit or a family from content in today's format.

    A family's file lists its fits under "fits", and each one's arm, quantile or horizon under
    "keys". Its "varied" says which of those three they are.
    """
    if "policy" in content:
        decision = decode(content["policy"])
        if isinstance(decision, Decision):
            return decision
        # Anything else under "policy" is not usable, so the file is tried as a fit below.

    # A single fit has its records at the top of the file.
    keys = content.get("keys", [None])
    # A horizon that is a date was saved as text.
    if content.get("varied") == "horizon":
        keys = [pd.Timestamp(key) if isinstance(key, str) else key for key in keys]
    encoded_fits = content.get("fits", [content])
    fits = {
        key: (decode(fit["result"]), decode(fit["follow_ups"]))
        for key, fit in zip(keys, encoded_fits, strict=True)
    }
    types = {(type(result), type(follow_ups)) for result, follow_ups in fits.values()}
    if types != {(Result, FollowUps)}:
        raise ValueError("The file holds no fit, or records of another kind.")
    # A family also saves the correlations between the estimates of its fits.
    dependence = decode(content["dependence"]) if "dependence" in content else {}
    return Saved(fits, content.get("varied"), dependence)
