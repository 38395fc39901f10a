"""Notifications through Apprise. A URL is a secret: only its place in `notify` and its scheme are ever shown."""

import hashlib
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

from calmonitor.errors import InputError, UnavailableError
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.publishing.mlflow_runs import review_link
from calmonitor.monitoring.reviews.next_steps import review_form
from calmonitor.monitoring.reviews.review import brief_findings, get_review
from calmonitor.reports.commands import naming, pasteable, with_config
from calmonitor.state import outbox
from calmonitor.state.rows import OutboxEntry

if TYPE_CHECKING:
    from apprise import Apprise


def notify(monitor: MonitorContext, entry: OutboxEntry) -> None:
    """Each URL that takes the message is noted at once, so another's failure doesn't send it there twice."""
    title, body = _message(monitor, entry)
    body = pasteable(naming(body, monitor.name), monitor.project.path)
    delivered, failures = list(entry.payload.delivered), []
    for position, secret in enumerate(monitor.settings.notify, 1):
        url = secret.get_secret_value()
        digest = hashlib.sha256(url.encode()).hexdigest()[:16]
        if digest in delivered:
            continue
        try:
            _send(url, position, title, body)
        except (InputError, UnavailableError) as error:
            failures.append(str(error))
            continue
        delivered.append(digest)
        with monitor.commit() as connection:
            outbox.set_payload(connection, entry.id, replace(entry.payload, delivered=tuple(delivered)))
    if failures:
        raise UnavailableError(" ".join(failures))


def sender(url: str, position: int) -> "Apprise":
    from apprise import Apprise

    with _unlogged():
        found = Apprise()
        if not found.add(url):
            raise InputError(f"{_name(url, position)} is not a URL that Apprise understands. Correct it.")
    return found


def _send(url: str, position: int, title: str, body: str) -> None:
    target = sender(url, position)
    with _unlogged():
        if not target.notify(title=title, body=body, notify_type="warning", body_format="text"):
            raise UnavailableError(f"{_name(url, position)} did not take it. Each pass tries again.")


def _name(url: str, position: int) -> str:
    scheme = re.match(r"[a-zA-Z0-9]{1,16}://", url)
    return f"Entry {position} of `notify`" + (f" ({scheme[0]}...)" if scheme else "")


def _message(monitor: MonitorContext, entry: OutboxEntry) -> tuple[str, str]:
    if entry.payload.review is None:
        return entry.payload.title, entry.payload.body
    review = get_review(monitor, entry.payload.review)
    lines = [
        review.verdict,
        *brief_findings(monitor, review.id),
        with_config(f"calmonitor review show {review.id}", monitor.project.path),
        review_link(monitor, review.id),
        (form := review_form(monitor, review.id)) and f"Decide: {form}",
    ]
    return f"calmonitor: {monitor.name} signals (review {review.id})", "\n\n".join(line for line in lines if line)


@contextmanager
def _unlogged() -> Iterator[None]:
    """Apprise and urllib3 write URLs to their logs, tokens and all."""
    loggers = [logging.getLogger(name) for name in ("apprise", "urllib3.connectionpool", "urllib3.connection")]
    before = [logger.disabled for logger in loggers]
    for logger in loggers:
        logger.disabled = True
    try:
        yield
    finally:
        for logger, disabled in zip(loggers, before, strict=True):
            logger.disabled = disabled
