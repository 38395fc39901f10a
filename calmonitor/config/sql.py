"""A table or a query in the user's own database, as `inbox` or `labels`."""

from typing import Annotated, Self

from pydantic import AfterValidator, Discriminator, SecretStr, Tag, field_validator, model_validator

from calmonitor.config.base import Section

_DATABASES = ("postgres", "sqlite", "mysql", "mariadb", "mssql", "oracle")


class SqlSettings(Section):
    url: SecretStr
    table: str | None = None
    """`name` or `schema.name`."""
    query: str | None = None
    cursor: str
    """A column that grows as rows are added or changed."""

    @field_validator("query")
    @classmethod
    def _one_statement(cls, value: str | None) -> str | None:
        return value and value.strip().rstrip(";")

    @model_validator(mode="after")
    def _table_or_query(self) -> Self:
        if bool(self.table) == bool(self.query):
            raise ValueError("give `table` or `query`, not both" if self.table else "give `table` or `query`")
        return self


def _not_a_database(location: str) -> str:
    if "://" in location and location.startswith(_DATABASES):
        raise ValueError("a database is given as {url: ..., table: ..., cursor: ...}, or with `query` for `table`")
    return location


FolderOrSql = Annotated[
    Annotated[str, AfterValidator(_not_a_database), Tag("folder")] | Annotated[SqlSettings, Tag("database")],
    Discriminator(lambda value: "database" if isinstance(value, dict | SqlSettings) else "folder"),
]
