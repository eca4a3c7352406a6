"""The bootstrap particle filter, and what all particle methods share."""
