"""The user's Prefect server, where there is one: events, deployments and their health.

Prefect is imported only when needed, which spares a quiet pass without it more than a second.
"""

import logging
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from calmonitor.errors import CalmonitorError, InputError, UnavailableError, describe, redact

if TYPE_CHECKING:
    from prefect.client.orchestration import SyncPrefectClient

# For servers that we start. Prefect's own limits, 20 s to start and 10 s for its SQLite, fail on a busy machine.
PATIENT_SERVER = {"PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "120", "PREFECT_SERVER_DATABASE_TIMEOUT": "60"}
_TIMEOUT_SECONDS = 10
_POLL_SECONDS = 2
# How long a server may stay away while a trainer's deployment runs.
_PATIENCE_SECONDS = 600


def address() -> str | None:
    """From PREFECT_API_URL or the Prefect profile. None means that flows run on a temporary server."""
    from prefect.settings import get_current_settings

    return get_current_settings().api.url


@contextmanager
def connect(retries: int = 3) -> Iterator["SyncPrefectClient"]:
    """A server on SQLite answers 503 whenever two writers meet, so a few retries are normal."""
    from prefect import get_client
    from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, temporary_settings

    try:
        with (
            temporary_settings({PREFECT_CLIENT_MAX_RETRIES: retries}),
            get_client(httpx_settings={"timeout": _TIMEOUT_SECONDS}, sync_client=True) as client,
        ):
            yield client
    except CalmonitorError:
        raise
    except Exception as error:
        reason = describe(error).splitlines()[0]
        raise UnavailableError(
            f"Prefect at {redact(address() or '')} failed: {reason}. Check that it is running."
        ) from None


def check_health() -> None:
    with connect(retries=0) as client:
        if error := client.api_healthcheck():
            raise error


def send_event(name: str, key: str, resource: dict[str, str], payload: Mapping[str, object]) -> None:
    """Posted directly: Prefect's own emit_event reports success even when the server is down."""
    from prefect.events import Event

    event = Event(event=name, resource=resource, payload=dict(payload), id=uuid.uuid5(uuid.NAMESPACE_OID, key))
    with connect() as client:
        client.request("POST", "/events", json=[event.model_dump(mode="json")])


def find_deployment(client: "SyncPrefectClient", name: str) -> Any:
    from prefect.exceptions import ObjectNotFound

    try:
        return client.read_deployment_by_name(name)
    except ObjectNotFound:
        return None


def start_deployment(name: str, parameters: Mapping[str, object], key: str) -> uuid.UUID | None:
    """The flow run's id, which is the same each time for one `key`. None if there is no such deployment."""
    with connect() as client:
        deployment = find_deployment(client, name)
        if deployment is None:
            return None
        return client.create_flow_run_from_deployment(
            deployment.id, parameters=dict(parameters), idempotency_key=key
        ).id


def run_deployment(name: str, parameters: Mapping[str, object], key: str) -> None:
    """Start the user's deployment, and wait for it to complete."""
    run_id = start_deployment(name, parameters, key) if address() else None
    if run_id is None:
        raise InputError(
            f"`retrain.deployment` is {name}, which Prefect doesn't have. "
            "Deploy it, and set PREFECT_API_URL to that server."
        )
    last_answer = time.monotonic()
    while True:
        try:
            with connect() as client:
                state = client.read_flow_run(run_id).state
            last_answer = time.monotonic()
        except UnavailableError:
            if time.monotonic() - last_answer > _PATIENCE_SECONDS:
                raise
            state = None
        if state and state.is_completed():
            return
        if state and state.is_final():
            raise CalmonitorError(f"The run {run_id} of {name} ended as {state.name}: {state.message}")
        time.sleep(_POLL_SECONDS)


def quieten_console() -> None:
    """Keep Prefect's logs for its UI, and off a terminal that has calmonitor's own messages."""
    from prefect.logging.configuration import setup_logging

    setup_logging()
    logger = logging.getLogger("prefect")
    logger.propagate = False
    logger.addHandler(logging.NullHandler())
