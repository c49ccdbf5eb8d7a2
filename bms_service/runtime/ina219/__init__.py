"""The bridge from INA219 sensors to MQTT."""
