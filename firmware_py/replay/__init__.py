"""A recorded log through the live tick."""
