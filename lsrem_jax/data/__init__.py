"""Files and tables to `Events`, and events to a `Network`."""
