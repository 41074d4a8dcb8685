"""Controllers that turn a filtrate flow into a feed pressure, and their tuning."""
