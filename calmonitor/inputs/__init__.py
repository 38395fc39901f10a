"""Reading what users bring: inboxes, tables and labels. Their files are never written to."""
