"""Writing a board's folder durably: a new period, or a verified copy of another host's."""
