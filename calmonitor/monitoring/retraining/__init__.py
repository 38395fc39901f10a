"""Training a challenger, comparing it with the champion, and promoting it."""
