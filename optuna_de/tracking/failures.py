"""Tells a failure that may pass from one that never will."""

from __future__ import annotations

import re
import sqlite3
from traceback import walk_tb

import requests
import sqlalchemy.exc
import urllib3.exceptions
from mlflow.exceptions import MlflowException, RestException

from optuna_de._support.credentials import redact

PASSING_STATUSES = {408, 429, 500, *range(502, 600)}
_LONGEST_REASON = 240
_UNREACHABLE = (
    ConnectionError,
    TimeoutError,
    requests.ConnectionError,
    requests.Timeout,
    urllib3.exceptions.ProtocolError,
    urllib3.exceptions.TimeoutError,
    sqlalchemy.exc.OperationalError,
    sqlalchemy.exc.InterfaceError,
    sqlalchemy.exc.TimeoutError,
    sqlite3.OperationalError,
)


class TrackingError(ValueError):
    """The store or the experiment cannot be used."""


def may_pass(error: BaseException) -> bool:
    """Whether the same request could succeed later."""
    if isinstance(error, sqlalchemy.exc.OperationalError) and isinstance(error.orig, sqlite3.Error):
        return may_pass(error.orig)
    if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_READONLY:
        return False
    if isinstance(error, _UNREACHABLE):
        return True
    if (reply := _reply(error)) is not None:
        # A proxy may say 404 while the server behind it restarts.
        is_from_proxy = reply.status_code == 404 and "error_code" not in reply.text
        return is_from_proxy or reply.status_code in PASSING_STATUSES
    if isinstance(error, RestException):  # from Databricks' SDK, which has had its own retries
        return bool(error.json.get("error_code")) and error.get_http_status_code() >= 500
    if isinstance(error, MlflowException) and error.message.startswith("API request"):
        return True  # there was no reply
    return error.__cause__ is not None and may_pass(error.__cause__)


def _reply(error: BaseException) -> requests.Response | None:
    """MLflow's errors lose the HTTP status: it calls a gateway's JSON 403 an internal error."""
    found = [getattr(error, "response", None)]
    found += [frame.f_locals.get("response") for frame, _ in walk_tb(error.__traceback__)]
    return next((r for r in found if isinstance(r, requests.Response) and r.raw is not None), None)


def reason(error: BaseException, uri: str) -> str:
    """One short line on what went wrong with the store at `uri`."""
    text = re.sub(r"^\(raised as a result of .*\n", "", str(error))  # SQLAlchemy's preamble
    text = redact(text, uri).strip().partition("\n")[0]
    if "mlflow-artifacts URI" in text:
        return (
            "the experiment was created through an MLflow server, which alone can store its files: "
            "give that server's address as the tracking URI"
        )
    if isinstance(error, RestException) and (reply := _reply(error)) is not None:
        text = text.replace("INTERNAL_ERROR", f"HTTP {reply.status_code}", 1)
    if found := re.search(r"\[(?:Errno|WinError) -?\d+\] ([\w ]+)", text):
        return found[1] if text.startswith("API request") else text[:_LONGEST_REASON]
    return text.partition(". Response body")[0][:_LONGEST_REASON] or type(error).__name__
