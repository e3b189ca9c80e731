"""How a decision becomes what the fusion centre receives."""
