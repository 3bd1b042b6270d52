"""From a config to an output folder."""
