"""The stages of `minimize`, each of which takes one evaluation and names the next point."""
