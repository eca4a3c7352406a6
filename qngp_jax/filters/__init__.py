"""Ways to a likelihood and to the states, behind one interface."""
