"""The second process: history, MQTT, Sparkplug B and the operator's page."""
