"""What pages, the API and plans read of a whole fleet."""
