"""Runs applications/vae.py."""

from examples.applications.vae import main

if __name__ == "__main__":
    main()
