"""`irsfd`, the Hydra application. Nothing outside this package knows Hydra."""
