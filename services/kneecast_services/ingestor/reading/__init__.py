"""From the bytes of a message, in any format and through any mapping, to samples, readings and records."""
