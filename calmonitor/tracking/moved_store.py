"""MLflow keeps the absolute path of every artifact, and has no call to change one. So this edits its SQLite store."""

import sqlite3
from contextlib import closing
from pathlib import Path

_WORK_FOLDER = ".calmonitor"
_ARTIFACTS = f"/{_WORK_FOLDER}/artifacts/"
_LOCATIONS = {
    "experiments": ("artifact_location",),
    "runs": ("artifact_uri",),
    "logged_models": ("artifact_location",),
    "model_versions": ("source", "storage_location"),
}


def follow_move(store: Path, work_folder: Path) -> None:
    """If the project's folder has been moved or copied, point all that was in the old one at the new one."""
    if work_folder.name != _WORK_FOLDER:
        return
    home = work_folder.parent
    with closing(sqlite3.connect(store, timeout=60)) as connection, connection:
        if "artifact_location" not in _columns(connection, "experiments"):
            return
        locations = [location or "" for (location,) in connection.execute("SELECT artifact_location FROM experiments")]
        for old in {each.removeprefix("file://").partition(_ARTIFACTS)[0] for each in locations if _ARTIFACTS in each}:
            if _has_moved(Path(old), home, store):
                _replace(connection, f"{old}/", f"{home}/")
                _forget_cached_locations()


def _forget_cached_locations() -> None:
    """A process that wrote to a run before the move remembers where its artifacts were."""
    from mlflow.tracking._tracking_service import utils

    getattr(utils, "_artifact_repos_cache", {}).clear()


def _has_moved(old: Path, home: Path, store: Path) -> bool:
    """A store outside the folder may be shared with a site that is still at the old place."""
    if old.resolve() == home.resolve():
        return False
    return (home / _ARTIFACTS.strip("/")).is_dir() and (store.is_relative_to(home) or not old.exists())


def _replace(connection: sqlite3.Connection, old: str, new: str) -> None:
    for table, columns in _LOCATIONS.items():
        for column in _columns(connection, table).intersection(columns):
            for scheme in ("", "file://"):
                connection.execute(
                    f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
                    f"WHERE substr({column}, 1, length(:old)) = :old",
                    {"old": scheme + old, "new": scheme + new},
                )


def _columns(connection: sqlite3.Connection, table: str) -> set[str]:
    return {row[1] for row in connection.execute(f"PRAGMA table_info({table})")}
