from irsfd_jax.cli import main

main()
