"""From readings to events, with their times and their sensors, and to findings about the health of those."""
