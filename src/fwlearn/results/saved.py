"""The saved format, which docs/saved-fits.md specifies.

The tags below and the field names of their records are the format. Changing one needs a new
VERSION, a migration in `from_file`, and a fixture.
"""

import base64
import hashlib
import json
import math
import os
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from fwlearn.errors import DataError
from fwlearn.estimands.base import Wording
from fwlearn.nuisance import boosting, default, families, terms
from fwlearn.results import axes, records
from fwlearn.series import curve, features, hypotheses, precision, smooth, solve

FORMAT = "fwlearn-fit"
VERSION = 1
RECORDS: dict[str, Any] = {
    "result": records.Result,
    "follow_ups": records.FollowUps,
    "study": records.Study,
    "wording": Wording,
    "axis": axes.Axis,
    "scalar": records.Scalar,
    "joint": records.Joint,
    "support": records.Support,
    "test": hypotheses.TestResult,
    "curve": curve.Curve,
    "member": curve.Member,
    "smooth": smooth.Smooth,
    "solved": solve.Solved,
    "precision": precision.Precision,
    "constant": features.Constant,
    "linear": features.Linear,
    "natural": features.NaturalFeatures,
    "bspline": features.BSplineFeatures,
    "polynomial": features.PolynomialFeatures,
    "fourier": features.FourierFeatures,
    "wavelet": features.WaveletFeatures,
    "partition": features.PartitionFeatures,
    "cosines": features.CosineFeatures,
    "surface": features.Surface,
    "learned_basis": records.LearnedBasis,
    "candidate": records.Candidate,
    "ranking": records.Ranking,
    "model": default.Learned,
    "family": families.Family,
    "trees": boosting.Trees,
    "term_sum": terms.TermSum,
    "line": terms.Line,
    "waves": terms.Waves,
    "shape": terms.Shape,
    "step": terms.Step,
    "levels": terms.Levels,
    "gap": terms.Gap,
}
_TAGS = {record: tag for tag, record in RECORDS.items()}


def _encode(value: Any) -> Any:
    if type(value) in _TAGS:
        entries = {f.name: _encode(getattr(value, f.name)) for f in fields(value)}
        return {"type": _TAGS[type(value)], **entries}
    if isinstance(value, features.Transformed):
        raise DataError(
            f"This fit uses your own transformer ({type(value.transformer).__name__}), which is "
            "code and cannot be stored as data. Refit with a built-in basis, or pickle the fit."
        )
    if isinstance(value, np.ndarray):
        data = base64.b64encode(value.astype("<f8").tobytes()).decode()
        return {"type": "array", "shape": value.shape, "data": data}
    if isinstance(value, dict):
        return {"type": "mapping", "items": [[key, _encode(item)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "number", "text": str(value)}
    return value


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_decode, value))
    if not isinstance(value, dict):
        return value
    match value["type"]:
        case "array":
            return (
                np.frombuffer(base64.b64decode(value["data"]), "<f8").reshape(value["shape"]).copy()
            )
        case "mapping":
            return {key: _decode(item) for key, item in value["items"]}
        case "number":
            return float(value["text"])
    entries = {name: _decode(item) for name, item in value.items() if name != "type"}
    return RECORDS[value["type"]](**entries)


def _checksum(content: Any) -> str:
    canonical = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(canonical.encode()).hexdigest()


def to_json(result: records.Result, follow_ups: records.FollowUps) -> str:
    content = {"result": _encode(result), "follow_ups": _encode(follow_ups)}
    document = {"format": FORMAT, "version": VERSION, "sha256": _checksum(content), **content}
    return json.dumps(document, allow_nan=False) + "\n"


def from_file(path: str | os.PathLike[str]) -> tuple[records.Result, records.FollowUps]:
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
    if version != VERSION or document.get("sha256") != _checksum(content):
        raise altered
    try:
        result, follow_ups = _decode(content["result"]), _decode(content["follow_ups"])
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        raise altered from error
    if not (isinstance(result, records.Result) and isinstance(follow_ups, records.FollowUps)):
        raise altered
    return result, follow_ups
