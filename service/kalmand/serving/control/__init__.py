"""Control requests: their forms, and the answers to them."""
