"""The SQL database that is the truth about every monitor."""
