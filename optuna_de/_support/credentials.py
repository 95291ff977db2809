"""Keeps secrets out of messages, pickles and runs: a URI's login, and values by their names."""

from __future__ import annotations

import re
from functools import lru_cache
from numbers import Number
from typing import Any
from urllib.parse import quote, unquote

MASK = "***"
_URI = re.compile(r"\b[a-zA-Z][\w+.-]{0,40}://[^\s\"<>]*[^\s\"<>'),]")
_SECRET_OPTION = re.compile(
    r"(?<=[?&;#])([\w.-]*(?:pass|pwd|secret|token|key|auth|cred|sig|jwt|odbc_connect|dsn)[\w.-]*=)"
    r"([^&]*)",
    re.IGNORECASE,
)
_LOGIN_ALONE = re.compile(r"([\w-]+):(?!\d*(?:[/?#]|$))(.*)")  # the host was forgotten
_WEB_ADDRESS = re.compile(r"https?://(?:[^/?#]*@)?([^/?#@:]+(?::\d+)?(?:[/?#].*)?)", re.IGNORECASE)
_HOST = re.compile(r"(?:localhost|\[[\w:.%]+\]|[\w-]+(?:\.[\w-]+)+)(?::\d+)?(?:[/?#]|$)")

_SECRET_WORD = re.compile(
    r".*(?:secret|password|passwd|passphrase|credential)s?|pwd|authorization|.*token"
    r"|(?:api|access|secret|private|license)?keys?"
)
_NO_SECRET = re.compile(r"(?:key|token)_(?:pattern|type|column|col|name|mode)s?")
_NAME_AND_SIGN = re.compile(r"""(?<![\w.-])([\w.-]{1,100})(\\?['"]|)(?: ?= ?|: ?(?!//))""")
_VALUE = re.compile(
    r"""b?(?P<quote>['"])(?:\\.|(?!(?P=quote)).)*(?P=quote)?"""
    r"|[\w.]*(?:\([^)]*\)|\[[^]]*\]|\{[^}]*\})"  # such as a list, or SecretStr(...)
    r"|[^,)}<\n]+"
)
_PLAIN_VALUE = re.compile(r"(?:None|True|False|null|true|false|-?\d+(?:\.\d+)?(?:e[+-]?\d+)?)\.?")


def _parts(uri: str) -> tuple[str, str, str, str]:
    """The scheme with its `://`, the user, the password, and the rest with its options masked.

    People leave `@`, `/` and `#` unescaped in passwords, so no URL parser will do.
    """
    scheme, separator, rest = _SECRET_OPTION.sub(rf"\1{MASK}", uri).partition("://")
    ends = [found.start() for found in re.finditer("@", rest)]
    if not ends and "sql" in scheme and (found := _LOGIN_ALONE.fullmatch(rest)):
        return scheme + separator, found[1], found[2], ""
    has_login = re.match(r"[^/]*[:@]", rest) and not _HOST.match(rest)
    if not ends or not has_login or scheme.startswith(("sqlite", "file")):
        return scheme + separator, "", "", rest
    end = next((end for end in ends if _HOST.match(rest, end + 1)), ends[-1])
    user, colon, password = rest[:end].partition(":")
    if not password and scheme.lower().endswith(("http", "https")):  # the user is a token
        user, password = "", user
    elif colon and not password:
        user += colon
    return scheme + separator, user, password, rest[end + 1 :]


def masked(uri: str) -> str:
    """`uri` for people to read, with `***` for each credential."""
    scheme, user, password, rest = _parts(uri)
    login = ":".join(filter(None, [user, password and MASK]))
    return f"{scheme}{login}{'@' * bool(login)}{rest}"


def without_credentials(uri: str, *, keep_user: bool = True) -> str:
    """`uri` for a client that finds its password in the environment."""
    scheme, user, _, rest = _parts(uri)
    if web := _WEB_ADDRESS.fullmatch(uri):
        # The host stays the one that a client would reach. A user would override the environment's.
        user, rest = "", web[1]
    if _SECRET_OPTION.search(rest):
        rest = re.sub(r"&+", "&", _SECRET_OPTION.sub("", rest)).replace("?&", "?").rstrip("?&;#")
    return f"{scheme}{user}@{rest}" if user and keep_user else scheme + rest


def redact(text: str, uri: str = "") -> str:
    """`text` with the credentials masked in every URI that it holds.

    Give the `uri` that an error is about: a driver that misreads it quotes pieces of its password.
    """
    secrets = [_parts(uri)[2], *(found[2] for found in _SECRET_OPTION.finditer(uri))] if uri else []
    if any(secrets):
        return masked(uri).join(redact(_without(secrets, part)) for part in text.split(uri))
    if "://" not in text:
        return text
    if _URI.match(text):  # perhaps all one URI, with a space or a quote in its password
        text = masked(text)
    return _URI.sub(lambda found: masked(found[0]), text)


def _without(secrets: list[str], text: str) -> str:
    spellings = {s for secret in secrets for s in (secret, unquote(secret), quote(secret, safe=""))}
    pieces = spellings.union(*(re.split(r"[@:/?#&;=\[\]\s]", secret) for secret in spellings))
    for piece in sorted(filter(None, pieces), key=len, reverse=True):
        pattern = re.escape(piece) if len(piece) > 5 else rf"(?<!\w){re.escape(piece)}(?!\w)"
        text = re.sub(pattern, MASK, text, flags=re.IGNORECASE)
    return text


@lru_cache(maxsize=4096)
def _secret_words(name: str) -> list[str]:
    """The words of `name` that say it holds a secret. A pipeline step's name does not count."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name.strip("_").rpartition("__")[2]).lower()
    words = re.findall("[a-z]+", _NO_SECRET.sub("", spaced))
    return [word for word in words if _SECRET_WORD.fullmatch(word)]


def _is_secret(name: str, *, is_number: bool) -> bool:
    """A number beside "key" or "token" is a size, as in `key_dim=64`."""
    words = _secret_words(name)
    return any(not (is_number and word.endswith(("key", "keys", "token"))) for word in words)


def unless_secret(name: object, value: Any) -> Any:
    """`value`, or `***` if its `name` says that it is a key, token, secret or password."""
    if value is None or isinstance(value, bool):
        return value
    return MASK if _is_secret(str(name), is_number=isinstance(value, Number)) else value


def conceal(text: str) -> str:
    """`text` redacted, and masked after each such name, as in `Model(api_key='***')`."""
    text, pieces, start = redact(text), [], 0
    for named in _NAME_AND_SIGN.finditer(text):
        if named.start() < start or not _secret_words(named[1]):
            continue
        value = _VALUE.match(text, named.end())
        if not value or value[0].startswith(MASK):
            continue
        is_plain = bool(_PLAIN_VALUE.fullmatch(value[0].strip()))
        if (is_plain and value[0][0].isalpha()) or not _is_secret(named[1], is_number=is_plain):
            continue
        quote = value["quote"] or named[2]  # so that JSON stays JSON
        pieces += [text[start : named.end()], f"{quote}{MASK}{quote}"]
        start = value.end()
    return "".join([*pieces, text[start:]])
