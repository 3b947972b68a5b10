"""The gateway, which joins ZeroMQ clients to the partitions' streams."""
