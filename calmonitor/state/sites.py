"""The name that tells a monitor's state from its copies. A state that is moved keeps it."""

import hashlib
import socket
import uuid
from pathlib import Path

import sqlalchemy as sa

from calmonitor.state import epochs, monitors, sql
from calmonitor.state.database import Database
from calmonitor.state.schema import Epochs


def is_named(connection: sa.Connection, database: Database, monitor_id: int) -> bool:
    return monitors.get(connection, monitor_id).home == database.location


def give_name(connection: sa.Connection, database: Database, monitor_id: int) -> None:
    """It follows from the place, so a state that is lost and begun again there is still the same site."""
    row = monitors.get(connection, monitor_id)
    is_copy = row.home is not None and (not database.is_file or Path(row.home).exists())
    place = f"{socket.gethostname()}:{database.location}" if database.is_file else database.name
    site = row.site if row.site and not is_copy else hashlib.sha256(place.encode(errors="replace")).hexdigest()[:8]
    monitors.set_site(connection, monitor_id, site, sql.storable(database.location))
    # A copy must not write into the original's MLflow runs.
    for epoch in epochs.of_monitor(connection, monitor_id) if is_copy else ():
        sql.update(connection, {Epochs.uid: uuid.uuid4().hex, Epochs.run_id: None}, Epochs.id == epoch.id)
