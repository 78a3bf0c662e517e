"""The store's contents as files for other programs."""
