"""Identify an input by its path or URL, without credentials."""

from __future__ import annotations

import re
from urllib.parse import parse_qsl

from tilespeckle.io.storage import remote
from tilespeckle.redaction import is_secret_key, redact
from tilespeckle.values import digest

_DIGEST_PARAMETER = "query-digest"
_SIGNING_PARAMETER = re.compile(
    r"""(?xi)
    (x-(amz|goog|oss)|response)-.* | .*(signature|accessid|userid|token_*) | policy | key-?(pair-id|name)
    | s(v|s|rt?|pr?|e|es|t|ip?|dd|k[a-z]+|[acu]o?id) | rsc[cdelt]  # Azure's shared access signatures
    | exp(ir[a-z_-]+)? | hmac | jwt | nonce
    """
)


def get_input_key(path: str) -> str:
    """Return `redact(path)`, with a digest of the query parameters that may select a file, as in `download?id=1`.

    Renewing a signature does not change the key, and the key of a key is itself. Stores and fingerprints contain it.
    """
    if "?" not in path or not remote.is_http_url(path):
        return redact(path)
    parameters = sorted(
        (name, value)
        for name, value in parse_qsl(path.partition("?")[2], keep_blank_values=True)
        if not (is_secret_key(name) or _SIGNING_PARAMETER.fullmatch(name))
    )
    if not parameters:
        return redact(path)
    return f"{redact(path)}?{_DIGEST_PARAMETER}={dict(parameters).get(_DIGEST_PARAMETER) or digest(parameters)}"
