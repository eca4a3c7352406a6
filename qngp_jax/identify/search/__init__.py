"""How a fit looks for the right hill: its starts, its detours, and the choice of a filter."""
