"""Opening a table of any format, and loading the wanted columns as its file holds them."""
