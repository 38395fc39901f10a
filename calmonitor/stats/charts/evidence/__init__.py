"""What charts watch. protocol.py has the interface, and each other module one kind of evidence."""
