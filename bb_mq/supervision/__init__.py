"""Running a deployment's programs under supervisord, and telling how they are.

A client needs none of this, and imports none of it.
"""
