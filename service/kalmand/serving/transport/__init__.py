"""The ZeroMQ sockets: who may connect, what comes in and what goes out."""
