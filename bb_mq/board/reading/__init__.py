"""Reading a board from hosts that are not trusted. Each file is verified as it is read."""
