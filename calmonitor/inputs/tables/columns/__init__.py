"""What a table's columns are: their names, their roles, and whether their values bear those out."""
