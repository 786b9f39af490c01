"""Photos, data sets, networks and fine-tuning."""
