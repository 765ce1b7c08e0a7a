"""JSON Lines, objects and arrays, cut into records that keep their own bytes."""
