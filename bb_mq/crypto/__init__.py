"""Signatures and hash trees. Each library that we lean on sits behind one module."""
