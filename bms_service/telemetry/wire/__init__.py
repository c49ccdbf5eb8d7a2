"""MQTT messages in the service's own format, and the decoder of all messages."""
