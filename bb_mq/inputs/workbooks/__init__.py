"""xlsx workbooks, whose sheets become tables."""
