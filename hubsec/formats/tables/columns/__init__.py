"""What the other columns hold: readings, tags, labels, quality codes and helpers."""
