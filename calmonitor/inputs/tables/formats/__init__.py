"""From a file or a frame to blocks of text cells: a module for each format, and what they share."""
