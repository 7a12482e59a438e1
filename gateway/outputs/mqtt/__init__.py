"""MQTT: the JSON topics and Sparkplug B, over one piece of connection code."""
