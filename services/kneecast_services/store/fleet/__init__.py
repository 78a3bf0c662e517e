"""What is said of cells and packs: their records, and their readings of capacity."""
