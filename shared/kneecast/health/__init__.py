"""What is observed of a cell: its capacity from each source, its curve of health, and its knee."""
