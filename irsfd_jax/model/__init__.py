"""Problems, designs and their settings as users know them, and their translation for the core."""
