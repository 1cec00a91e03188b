"""When a row was taken: written times, their zones, and the columns that hold them."""
