"""XML, cut into records that keep their own text."""
