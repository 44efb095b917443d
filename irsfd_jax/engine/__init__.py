"""From one drop to many: batching, threads, devices and compiled programs."""
