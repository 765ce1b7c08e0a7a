"""ZeroMQ links, all under CURVE. A message is one frame, and sending never waits."""
