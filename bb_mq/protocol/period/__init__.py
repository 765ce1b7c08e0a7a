"""What a peer holds of an unpublished period, how it fills gaps in that, and when one ends."""
