"""Tables that do not have one plain position in each row, brought to that shape."""
