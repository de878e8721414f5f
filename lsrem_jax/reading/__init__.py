"""Files and frames to `Events`, and events to a `Network`."""
