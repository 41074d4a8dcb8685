"""A Sparkplug B 3.0 edge node. Imported only where `[sparkplug]` is configured."""
