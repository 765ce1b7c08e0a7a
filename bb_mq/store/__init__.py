"""A peer's own Redis or Valkey server, and the files of open bodies beside it."""
