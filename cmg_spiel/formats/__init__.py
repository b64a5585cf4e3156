"""Files: games, logs of play and saved solutions."""
