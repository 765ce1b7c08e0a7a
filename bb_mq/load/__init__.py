"""The load generator that `bb-mq bench` and the benchmark harness share."""
