"""The bridge from Texas Instruments' INA219, INA226, INA228 and INA3221 to MQTT."""
