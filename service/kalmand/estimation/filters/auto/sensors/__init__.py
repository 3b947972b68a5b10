"""How `auto` takes sensors to err: noise, offsets, time stamps and reported velocities."""
