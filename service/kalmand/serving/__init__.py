"""What a daemon and a cluster share: sockets, control requests, metrics, and the records of a journal."""
