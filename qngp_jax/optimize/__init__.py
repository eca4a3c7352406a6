"""The stochastic quasi-Newton optimiser and its parts."""
