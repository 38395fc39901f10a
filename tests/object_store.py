"""S3, as moto gives it, on loopback."""

import threading
from contextlib import contextmanager
from urllib.parse import parse_qs

from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server


class Server:
    """With `allowed`, it refuses what credentials that are limited to those prefixes may not ask."""

    def __init__(self):
        self.moto, self.allowed, self.port = DomainDispatcherApplication(create_backend_app), None, None

    def __call__(self, request, respond):
        key = request["PATH_INFO"].lstrip("/").partition("/")[2]
        asked = key or parse_qs(request["QUERY_STRING"]).get("prefix", [""])[0]
        if self.allowed and not asked.startswith(self.allowed):
            respond("403 Forbidden", [("Content-Type", "application/xml")])
            return [b"<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>"]
        return self.moto(request, respond)


@contextmanager
def running():
    server = Server()
    listener = make_server("127.0.0.1", 0, server, threaded=True)
    server.port = listener.server_port
    threading.Thread(target=listener.serve_forever, daemon=True).start()
    yield server
    listener.shutdown()


def move_to(site, s3, root):
    """From now on, what a test puts into the site's folders is uploaded before each pass, and read from there."""
    do, uploaded = site.do, {}

    def upload_and_do(*arguments, **options):
        files = [file for folder in (site.inbox, site.labels) for file in folder.rglob("*") if file.is_file()]
        now = {f"{root}/{file.relative_to(site.folder)}": file.read_bytes() for file in files}
        if gone := list(uploaded.keys() - now.keys()):
            s3.rm(gone)
        if changed := {url: data for url, data in now.items() if uploaded.get(url) != data}:
            s3.pipe(changed)
        uploaded.clear()
        uploaded.update(now)
        return do(*arguments, **options)

    site.do = upload_and_do
    return site.configure(inbox=f"{root}/inbox", labels=f"{root}/labels")
