"""A real MLflow server on loopback, and a gateway in front of it that can misbehave."""

import os
import signal
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import requests

from optuna_de.tracking.delivery.sender import senders
from optuna_de.tracking.delivery.store import open_stores
from tests.helpers import StoreReader, wait_until


def end_program():
    """Drops all that this process knows of any store, and has yet to send."""
    open_stores.clear()
    while senders:
        sender = senders.popitem()[1]
        for lane in (sender.records, sender.files):
            lane._waiting.clear()


class Server:
    def __init__(self, path):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.uri, self.store = f"http://127.0.0.1:{self.port}", StoreReader(Path(path))

    def start(self):
        command = f"mlflow server --host 127.0.0.1 --port {self.port} --workers 1"
        self.process = subprocess.Popen(
            [sys.executable, "-m", *command.split(), "--backend-store-uri", self.store.uri],
            cwd=self.store.path.parent,
            env=os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"},
            start_new_session=True,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        wait_until(self._is_up)

    def _is_up(self):
        with suppress(requests.ConnectionError):
            return requests.get(f"{self.uri}/api/2.0/mlflow/experiments/get?experiment_id=0").ok

    def stop(self):
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()

    def runs(self, experiment):
        client = self.store.client
        return client.search_runs([client.get_experiment_by_name(experiment).experiment_id])


class Gateway(ThreadingHTTPServer):
    """Passes requests on, unless `before` or `after` gives a status to answer with instead."""

    def __init__(self, target):
        super().__init__(("127.0.0.1", 0), _Relay)
        self.target, self.uri = target, f"http://127.0.0.1:{self.server_port}"
        self.before = self.after = lambda request: None
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def __exit__(self, *error):
        self.shutdown()
        self.server_close()


class _Relay(BaseHTTPRequestHandler):
    def do_GET(self):
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        status, content = self.server.before(self), b"refused"
        if not status:
            headers = {"Content-Type": self.headers.get("Content-Type")}
            url = self.server.target + self.path
            reply = requests.request(self.command, url, data=self.body, headers=headers)
            status = self.server.after(self)
            status, content = (status, content) if status else (reply.status_code, reply.content)
        self.send_response(status)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    do_POST = do_PUT = do_GET

    def log_message(self, *args):
        pass
