"""The one reader for the logs that people bring."""
