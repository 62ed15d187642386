"""Where records come from: MQTT, message payloads and recorded files."""
