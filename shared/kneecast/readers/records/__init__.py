"""From a table's rows to samples, capacity readings and cell records."""
