"""A rules file and the rolls that it names, read into what a manifest pins."""
