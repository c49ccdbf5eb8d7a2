"""MQTT payloads, metrics, Home Assistant and the status page."""
