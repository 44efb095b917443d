"""From what a user types or passes to the settings of each point of a sweep."""
