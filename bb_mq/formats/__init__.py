"""What is signed, stored and published. `docs/formats.md` specifies the public ones."""
