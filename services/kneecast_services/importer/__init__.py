"""Files into the store or onto the bus."""
