"""Random drops: their settings, their link budget, and how one is drawn."""
