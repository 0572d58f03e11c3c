"""``save`` and ``load``.

Format 1 is one JSON object in ASCII. It has ``format``, ``version``, and the ``sha256`` of the compact JSON,
with sorted keys, of its other members. Those are ``origin``, as a result gives it; ``saved_with``, the
versions that wrote the file; ``labels``, the index of a swept DataFrame; and the ``value`` and ``layout`` of
``rbdo_jax.report.json_encoding``.
"""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from rbdo_jax.checks import ModelError, require_x64
from rbdo_jax.report.json_encoding import UnknownClass, decode, encode
from rbdo_jax.results.pandas_index import index_as_data
from rbdo_jax.results.provenance import HasOrigin, Origin, installed_versions, origin_of, set_origin
from rbdo_jax.runtime.atomic_write import Path, read_path, replacing, require_format

_NAME, FORMAT = "rbdo_jax", 1
_BODY = "origin", "saved_with", "labels", "value", "layout"


def _compact(body: Mapping[str, object]) -> bytes:
    return json.dumps(body, sort_keys=True, separators=(",", ":"), allow_nan=False).encode()


def save(result: object, path: Path) -> None:
    """Write a result or a fitted surrogate to a JSON file, whole or not at all.

    Every number is kept exactly, with the result's ``origin``: the key, options and library versions that
    produced it. Dicts, lists and tuples of results or arrays can be saved too, without their provenance.

    Examples:
        >>> import tempfile, rbdo_jax as rb
        >>> result = rb.form(rb.Model({"load": rb.Normal(mean=4, std=2)}, lambda x: 10 - x["load"]))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     rb.save(result, f"{folder}/result.json")
    """
    if isinstance(result, str) or hasattr(result, "__fspath__"):
        raise ModelError("save takes the result first, as in rb.save(result, path).")
    name, origin = read_path(path, "path"), origin_of(result) if isinstance(result, HasOrigin) else None
    call, labels = (origin.as_data(), index_as_data(origin.labels)) if origin else (None, None)
    body = _compact(dict(zip(_BODY, (call, installed_versions(), labels, *encode(result)), strict=True)))
    head = json.dumps({"format": _NAME, "version": FORMAT, "sha256": hashlib.sha256(body).hexdigest()})
    with replacing(name) as file:
        file.writelines([head[:-1].encode(), b",\n", memoryview(body)[1:], b"\n"])


def load(path: Path) -> Any:
    """Read what ``save`` wrote. A file that is damaged, edited or of a newer format raises ``ModelError``.

    Examples:
        >>> import tempfile, rbdo_jax as rb
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     rb.save({"beta": 3.0}, f"{folder}/result.json")
        ...     rb.load(f"{folder}/result.json")
        {'beta': 3.0}
    """
    require_x64()
    name = read_path(path, "path")
    document = _document(name)
    try:
        body = {member: document[member] for member in _BODY}
        if hashlib.sha256(_compact(body)).hexdigest() != document["sha256"]:
            raise ValueError("the checksum differs")
        result = decode(body["value"], body["layout"])
        if body["origin"]:
            set_origin(result, Origin(**body["origin"], labels=body["labels"]))
    except UnknownClass as error:
        raise ModelError(f"{name!r} holds a {error} that this version lacks. Upgrade rbdo_jax.") from None
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise ModelError(f"{name!r} is damaged or was edited: it is not as it was saved.") from error
    return result


def _document(name: str) -> dict[str, Any]:
    try:
        with open(name, "rb") as file:
            document = json.load(file)
    except OSError as error:
        raise ModelError(f"Cannot read {name!r}: {error.strerror}.") from None
    except (RecursionError, ValueError) as error:
        raise ModelError(f"{name!r} is damaged, or is not a JSON file: {error}.") from None
    if not isinstance(document, dict) or document.get("format") != _NAME:
        raise ModelError(f"{name!r} is damaged, or was not written by rbdo_jax.save.")
    if type(version := document.get("version")) is not int or version < 1:
        raise ModelError(f"{name!r} is damaged: its format version is {version!r}.")
    require_format(repr(name), version, FORMAT)
    return document
