"""Files into the store or onto the bus, and tables back out."""
