"""Remove credentials from paths, messages, attributes, exceptions and log records.

`redact` changes only URLs, so its result still identifies a file: stores and fingerprints contain it. `redact_text`
also removes headers and named secrets, and is for text that is only displayed or copied.
"""

from __future__ import annotations

import logging
import re
import sys
import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import Any
from urllib.parse import quote, unquote

REDACTED = "REDACTED"

# pathlib and os.path collapse the two slashes after a scheme, and JSON may escape them.
_SCHEME = r"(?:(?i:https?|ftps?|s3|gs|az):[/\\]+|\w://)"
_URL_START = rf"(?:{_SCHEME}|/vsi\w+\?)"
# A URL in quotation marks ends at the closing mark. Any other ends at a space, since a secret may contain such marks.
_URL = re.compile(rf"""(?<=(['"]))[\w/+:{{}}]*?{_URL_START}.*?(?=\1(?:[\s,.:;)\]}}]|$))|{_URL_START}\S*""")
_ENCODED_URL = re.compile(r"(?i)[a-z][a-z0-9]{1,9}%(?:25)*3A(?:%(?:25)*2F|/)[^\s&'\"]*")
_GDAL_OPTIONS = re.compile(r"(/vsi\w+)\?(?:.*?&)??(?:url|file)=([^&]*).*")
_QUERY = re.compile(r"(\?|(#|%23)\w+=|%(25)*3[Ff][\w.-]+(=|%(25)*3[Dd])).*")  # or a fragment of that form
_LOGIN = re.compile(
    rf"""({_SCHEME})(?![/\\])(?:
        [^/:?\[]*:(?!\d*(?:[/?]|$)|:\w+://)[^@]*(?:@[^/?@]*(?=@))*@  # USER:PASSWORD@. What is no port is a password
        | [^/?]*@  # USER@, or a password of digits
    )""",
    re.VERBOSE,
)

_HEADER_NAME = r"authorization|cookie"
_SECRET_NAME = (
    r"passw(?:or)?d|pwd|secret|token|bearer|sessionid|connection_?string|(?:access|amz-|goog-)signature"
    r"|(?:amz|goog)-credential|(?:api|access|account|private|secret|subscription)[-_]?key(?:_?id)?|\bx-[\w-]*(?:auth|key)"
)
_SECRET_KEY = re.compile(rf"(?i)(?:{_HEADER_NAME}|{_SECRET_NAME}|\bauth|\bsig|credentials?|headers)$")
_SEPARATOR = r"""(?:\\?['"]\s*[:,]|[:=>]|\s=)[ \t]*"""
_QUOTED_VALUE = r"""b?(?P<mark>\\?['"]).*?(?P=mark)"""
# The first group of each pattern is retained, and the rest is the secret.
_NAMED_SECRETS = [
    re.compile(rf"(?i)((?:{_HEADER_NAME}){_SEPARATOR})(?:{_QUOTED_VALUE}|[^\r\n'\"\\]+)"),
    re.compile(rf"(?i)((?<!/)(?:{_SECRET_NAME}){_SEPARATOR})(?:{_QUOTED_VALUE}|[^\s'\"\\&;<]+)"),
    re.compile(r"(?i)((?<!/)\b(?:sig|signature)=|signature:\s*(?=[0-9a-f]{32})|\bbearer (?=\S{16}))[^\s'\"\\&;<]+"),
]
_BARE_QUERY = re.compile(r"""\?[\w.%-]+=(?:(?!\\?['"](?:[\s,.:;)\]}]|$))\S)*""")  # of a URL without its scheme
_BARE_LOGIN = re.compile(r"""(?<![^\s/'"])[\w.%-]+:[^\s/@]+@(?=[\w.-]+(?::\d+)?/)""")


def _redact_url(match: re.Match[str]) -> str:
    url = _GDAL_OPTIONS.sub(lambda options: f"{options[1]}/{unquote(options[2])}", match[0])
    return _QUERY.sub("", _LOGIN.sub(r"\1", url))


def _redact_encoded_url(match: re.Match[str]) -> str:
    url = unquote(match[0])
    redacted_url = url if url == match[0] else redact(url)
    return match[0] if redacted_url == url else quote(redacted_url, safe="")


def redact(text: str) -> str:
    """Remove the login and the query from every URL in ``text``, including nested and percent-encoded URLs."""
    if "%" in text:
        text = _ENCODED_URL.sub(_redact_encoded_url, text)
    return _URL.sub(_redact_url, text) if ":" in text or "?" in text else text


def _mask_value(match: re.Match[str]) -> str:
    mark = match.groupdict().get("mark") or ""
    return f"{match[1]}{mark}{REDACTED}{mark}"


def redact_text(text: str) -> str:
    """Apply `redact`, then remove logins and queries that lack a scheme, and the values of named secrets."""
    text = _BARE_LOGIN.sub("", _BARE_QUERY.sub("", redact(text)))
    for pattern in _NAMED_SECRETS:
        text = pattern.sub(_mask_value, text)
    return text


def is_secret_key(key: str) -> bool:
    """Whether the value under this key of a mapping, such as ``"Authorization"``, is a credential."""
    return _SECRET_KEY.search(key) is not None


def _iterate_chain(error: BaseException | None) -> Iterator[BaseException]:
    visited = set()
    while error is not None and id(error) not in visited:
        visited.add(id(error))
        yield error
        error = error.__cause__ or error.__context__


def contains_secret(error: BaseException | None) -> bool:
    """Whether the message or the repr of ``error``, or of an exception chained to it, contains a credential."""
    texts = (text for link in _iterate_chain(error) for text in (str(link), repr(link)))
    return any(redact_text(text) != text for text in texts)


@cache
def _is_library_logger(name: str) -> bool:
    """Whether a logger is named after an installed package or a standard module, and so is not the application's."""
    package = name.partition(".")[0]
    module = sys.modules.get(package)
    locations = [getattr(module, "__file__", None) or "", *getattr(module, "__path__", ())]
    return package in sys.stdlib_module_names or any(map(_is_library_file, locations))


def _is_library_file(path: str) -> bool:
    return "site-packages" in path or "dist-packages" in path or path.startswith(sysconfig.get_path("stdlib"))


def _redact_record(record: logging.LogRecord) -> None:
    message = record.getMessage()
    if (redacted_message := redact_text(message)) != message:
        # Some formatters unpack the arguments, so they are retained if they can be redacted one by one.
        if isinstance(record.args, tuple):
            record.args = tuple(redact_text(value) if isinstance(value, str) else value for value in record.args)
        if record.getMessage() != redacted_message:
            record.msg = redacted_message
            record.args = ()
    if record.exc_info and contains_secret(record.exc_info[1]):
        record.exc_text = redact_text("".join(traceback.format_exception(*record.exc_info)).rstrip())
        record.exc_info = None


@cache
def install_log_redaction() -> None:
    """Redact the log records of every library as they are created, before any handler receives them."""
    previous_factory = logging.getLogRecordFactory()

    def create_record(*args: Any, **kwargs: Any) -> logging.LogRecord:
        record = previous_factory(*args, **kwargs)
        if _is_library_logger(record.name or "") or _is_library_file(record.pathname or ""):
            with suppress(TypeError, ValueError, KeyError):  # the handler reports a malformed message
                _redact_record(record)
        return record

    logging.setLogRecordFactory(create_record)
