"""What an operator has put right, and where data goes because of it."""
