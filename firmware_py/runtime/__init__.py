"""The control process in real time: its loop, its locks, systemd, and the uplink it starts."""
