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

# These match a name in lower case, with one space between its words.
_SECRET_NAME = re.compile(
    r"(?:secret|password|passwd|passphrase|credential)s?\b|\bpwd\b|\bauth(?:orization)?$|^token$"
    r"|(?:api|access|auth|private|license|bearer|refresh|hf) ?(?:key|token)s?\b"
)
_ABOUT_A_SECRET = re.compile(r" (?:env|var|variable|name|file|path|col|column|length|pattern)s?$")
_KEY_OR_TOKEN = re.compile(r"(?:key|token)s?\b")
_ENDS_IN_KEY_OR_TOKEN = re.compile(
    r"(?!.*\b(?:[be]os|pad|cls|class|mask|sep|unk|oov|special|start|end|stop|pooling"
    r"|sort|group|join|query|label|target|input|output|text|metric) \w+$).*(?:\bkey|token)$"
)
_SHORTEST_KEY = 6  # characters
# A generated key is long, and has digits or capitals among its letters.
_LONG_RUN = re.compile(r"[a-zA-Z\d+/-]{12,}")
_MIXED = re.compile(r"[a-zA-Z]{2}-?\d|\d[a-zA-Z]\d|\d[a-zA-Z]{2}|[A-Z]{2}")
_NAME_AND_SIGN = re.compile(r"""(?<![\w.-])([\w.-]{1,100})(\\?['"]|)(?: ?= ?|: ?(?!//))""")
_VALUE = re.compile(
    r"""b?(?P<quote>['"])(?:\\.|(?!(?P=quote)).)*(?P=quote)?"""
    r"|[\w.]*(?:\([^)]*\)|\[[^]]*\]|\{[^}]*\})"  # such as a list, or SecretStr(...)
    r"|[^,)}<\n]+"
)
_NO_VALUE = re.compile(r"(?:None|True|False|null|true|false)\.?")
_NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[+-]?\d+)?(?=\.?$)")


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
def _words(name: str) -> str:
    """A pipeline step's name does not count."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name.strip("_").rpartition("__")[2])
    return " ".join(re.findall("[a-z]+", spaced.lower()))


def _may_name_a_secret(name: str) -> bool:
    return bool(_SECRET_NAME.search(words := _words(name)) or _KEY_OR_TOKEN.search(words))


def is_credential(name: str, value: object) -> bool:
    """Whether it is surely one: by its name, or by its looks if the name has "key" or "token"."""
    if _ABOUT_A_SECRET.search(words := _words(name)):
        return False
    if _SECRET_NAME.search(words):
        return True
    if not _KEY_OR_TOKEN.search(words):
        return False
    return any(_MIXED.search(run) for run in _LONG_RUN.findall(str(value)))


def unless_secret(name: object, value: Any) -> Any:
    """`value`, or `***` if its `name` says that it is a key, token, secret or password.

    Settings such as `key_dim=64`, `token_mixer="mlp"` and `pad_token="[PAD]"` are none.
    """
    if value is None or isinstance(value, bool) or not _may_name_a_secret(str(name)):
        return value
    is_short = isinstance(value, Number) or len(str(value).strip("'\"")) < _SHORTEST_KEY
    may_be_one = not is_short and _ENDS_IN_KEY_OR_TOKEN.match(_words(str(name)))
    return MASK if may_be_one or is_credential(str(name), value) else value


def conceal(text: str) -> str:
    """`text` redacted, and masked after each such name, as in `Model(api_key='***')`."""
    text, pieces, start = redact(text), [], 0
    for named in _NAME_AND_SIGN.finditer(text):
        if named.start() < start or not _may_name_a_secret(named[1]):
            continue
        value = _VALUE.match(text, named.end())
        if not value or value[0].startswith(MASK) or _NO_VALUE.fullmatch(value[0].strip()):
            continue
        number = _NUMBER.match(value[0].strip())
        if unless_secret(named[1], float(number[0]) if number else value[0]) is not MASK:
            continue
        quote = value["quote"] or named[2]  # so that JSON stays JSON
        pieces += [text[start : named.end()], f"{quote}{MASK}{quote}"]
        start = value.end()
    return "".join([*pieces, text[start:]])
