"""`filterctl demo`: the real controller, with everything around it simulated."""
