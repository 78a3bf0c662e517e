"""Files into the store or onto the bus, and tables back out. Both directions in share `jobs`, `loading` and `placement`."""
