"""The `[sparkplug]` output: the site as a Sparkplug B edge node, with each meter as a device."""
