"""A peer's own Redis or Valkey server."""
