"""What every part needs and no game is known to: arrays, checks, memory, threads and time."""
