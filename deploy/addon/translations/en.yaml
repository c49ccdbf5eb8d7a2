configuration:
  profile:
    name: Chemistry
    description: With auto, it is told from the voltage. LiFePO4 is lfp, and AGM is lead-acid.
  capacity_ah:
    name: Rated capacity in Ah
    description: From the battery's label. It is needed unless the BMS reports it.
  cells_in_series:
    name: Cells in series
    description: Only for a shunt that gives one voltage for the whole battery.
  invert_current:
    name: Reverse the current
    description: Turn this on if the sign is unproven, and a discharge shows as a charge.
  notify_urls:
    name: Where to send alarms
    description: Apprise URLs, such as ntfy://my-batteries.
  victron:
    name: Send to a Victron GX
    description: For the dbus-mqtt-battery driver.
  broker:
    name: Another broker
    description: As mqtt://USER:PASSWORD@HOST. Without it, Home Assistant's Mosquitto is used.
