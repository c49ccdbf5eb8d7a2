"""The Home Assistant add-on: `bms init` from a few options, and then the service."""
