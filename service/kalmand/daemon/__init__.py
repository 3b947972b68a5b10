"""One Engine behind the sockets, with its state folder."""
