"""Tables, whose rows become records."""
