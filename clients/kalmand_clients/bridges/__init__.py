"""Bridges to the protocols that most sensors and dashboards speak: JSON, MQTT and TLS. The daemon stays on ZeroMQ."""
