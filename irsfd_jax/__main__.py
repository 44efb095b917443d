from irsfd_jax.cli.main import main

main()
