"""How `auto` takes targets to move: its modes, their time step and their update."""
