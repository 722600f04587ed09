"""What a run is made of, for flows and schemes alike: states, statuses, records and results."""
