"""Tells a refusal, which would only recur, from an outage."""

from __future__ import annotations

import re
import sqlite3
from traceback import walk_tb

import requests
import sqlalchemy.exc
from mlflow.exceptions import MlflowException, RestException

from optuna_de._support.credentials import redact

_BUSY_STATUSES = (408, 429)
_THROUGH_SERVER = "mlflow-artifacts URI"  # in the error for files that only a server can store
_LONGEST_REASON = 240


class TrackingError(ValueError):
    """The store or the experiment cannot be used."""


def is_refusal(error: BaseException) -> bool:
    """Whether the store has answered with a status of 4xx, or its like."""
    if isinstance(error, TrackingError) or _THROUGH_SERVER in str(error):
        return True
    for found in (error, error.__cause__ or error.__context__):  # MLflow wraps a database's error
        if isinstance(found, sqlalchemy.exc.SQLAlchemyError):
            code = getattr(getattr(found, "orig", None), "sqlite_errorcode", None)
            return code == sqlite3.SQLITE_READONLY or isinstance(found, sqlalchemy.exc.DataError)
    if (reply := _reply(error)) is not None:
        # A proxy may say 404 while the server behind it restarts.
        is_from_proxy = reply.status_code == 404 and "error_code" not in reply.text
        return _is_refusing(reply.status_code) and not is_from_proxy
    # Databricks' SDK has had its own retries, and gives no code, on which MLflow 2 itself fails.
    has_no_code = isinstance(error, RestException) and not error.json.get("error_code")
    if has_no_code or isinstance(error, TypeError):
        return True
    return isinstance(error, MlflowException) and _is_refusing(error.get_http_status_code())


def _is_refusing(status: int) -> bool:
    return 400 <= status < 500 and status not in _BUSY_STATUSES


def _reply(error: BaseException) -> requests.Response | None:
    """MLflow's errors lose the HTTP status: it calls a gateway's JSON 403 an internal error."""
    found = [getattr(error, "response", None)]
    found += [frame.f_locals.get("response") for frame, _ in walk_tb(error.__traceback__)]
    return next((r for r in found if isinstance(r, requests.Response) and r.raw is not None), None)


def reason(error: BaseException, uri: str) -> str:
    """One short line on what went wrong with the store at `uri`."""
    text = re.sub(r"^\(raised as a result of .*\n", "", str(error))  # SQLAlchemy's preamble
    text = redact(text, uri).strip().partition("\n")[0]
    if _THROUGH_SERVER in text:
        return (
            "the experiment was created through an MLflow server, which alone can store its files: "
            "give that server's address as the tracking URI"
        )
    if isinstance(error, RestException) and (reply := _reply(error)) is not None:
        text = text.replace("INTERNAL_ERROR", f"HTTP {reply.status_code}", 1)
    if found := re.search(r"too many (\d+) error responses", text):
        return f"it answers with status {found[1]}"
    if found := re.search(r"\[(?:Errno|WinError) -?\d+\] ([\w ]+)", text):
        return found[1] if text.startswith("API request") else text[:_LONGEST_REASON]
    return text.partition(". Response body")[0][:_LONGEST_REASON] or type(error).__name__
