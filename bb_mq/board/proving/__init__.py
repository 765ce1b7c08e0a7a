"""What a board proves: all that is under a key, that receipts were kept, and a whole audit."""
