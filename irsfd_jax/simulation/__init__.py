"""From the settings of each point to stored records: drops, schemes and the runner."""
